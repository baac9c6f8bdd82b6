package keys_test

import (
	"fmt"
	"log"

	"github.com/bcrb-net/bcrb/keys"
)

// Any three members of four open a batch, and two do not.
func ExampleKeyring() {
	var ids []*keys.Identity
	var members []keys.Member
	for _, name := range []string{"alice", "bob", "carol", "dave"} {
		id := must(keys.NewIdentity(name))
		ids, members = append(ids, id), append(members, keys.Member{Name: name, ID: id.ID()})
	}
	group := must(keys.NewGroup("example", members))
	cert, secrets, err := keys.Deal(group, ids) // a real group holds a ceremony instead
	if err != nil {
		log.Fatal(err)
	}

	const slot = 1
	alice := must(keys.NewKeyring(ids[0], group, cert, secrets[0]))
	sealed := alice.Seal(slot, append(make([]byte, keys.SealPrefix), "hello"...))

	var shares []keys.MemberShare
	for i := 1; i < len(ids); i++ {
		ring := must(keys.NewKeyring(ids[i], group, cert, secrets[i]))
		checked := must(ring.Check(alice.Self(), slot, sealed.Data))
		shares = append(shares, keys.MemberShare{Member: ring.Self(), Share: must(ring.Share(checked.Capsule))})
		opened, err := ring.Open(checked, shares, nil)
		fmt.Printf("%d: %q, %v\n", len(shares), opened.Plaintext, err)
	}
	// Output:
	// 1: "", too few good decryption shares
	// 2: "", too few good decryption shares
	// 3: "hello", <nil>
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
