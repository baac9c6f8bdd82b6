package proof_test

import (
	"fmt"
	"log"
	"os"

	"github.com/bcrb-net/bcrb/proof"
)

func ExampleProof_Verify() {
	// The fingerprint comes from someone you trust. The file may come from anyone.
	trust, err := proof.ParseTrust("22c6-82a2-7b1e-1c51-191b-00cc-0abc-ca3d")
	if err != nil {
		log.Fatal(err)
	}
	file, err := os.ReadFile("testdata/proof.json")
	if err != nil {
		log.Fatal(err)
	}
	p, err := proof.Parse(file)
	if err != nil {
		log.Fatal(err)
	}
	result, err := p.Verify(trust)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s sent %q, say %d members of epoch %d\n", p.Message.Name, p.Message.Data, len(result.Signers), result.Epoch.Number())
	// Output: alice sent "hello", say 2 members of epoch 1
}
