package keys

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"sync"
	"testing"
)

func wantOpened(t *testing.T, k *Keyring, c Ciphertext, shares []MemberShare, plaintext string, bad ...int) {
	t.Helper()
	got, err := k.Open(c, shares, nil)
	if err != nil || string(got.Plaintext) != plaintext || !slices.Equal(got.Bad, bad) {
		t.Fatalf("Open = %q, bad %v, %v; want %q, bad %v", got.Plaintext, got.Bad, err, plaintext, bad)
	}
}

func wantUnopened(t *testing.T, k *Keyring, c Ciphertext, shares []MemberShare, want error, bad ...int) {
	t.Helper()
	got, err := k.Open(c, shares, nil)
	if !errors.Is(err, want) || got.Plaintext != nil || got.Key != (BatchKey{}) || !slices.Equal(got.Bad, bad) {
		t.Fatalf("Open = %q, bad %v, %v; want %v, bad %v", got.Plaintext, got.Bad, err, want, bad)
	}
}

func TestExactlyTheSubsetsOfThresholdSizeOpen(t *testing.T) {
	for n := 1; n <= 8; n++ {
		f := newFixture(n)
		k := f.ring(n - 1)
		c := f.ring(0).Seal(7, padded("hello"))
		all := f.sharesOf(c)
		for set := range uint(1) << n {
			shares := slices.DeleteFunc(slices.Clone(all), func(s MemberShare) bool { return set>>s.Member&1 == 0 })
			if bits.OnesCount(set) >= f.group.Threshold() {
				wantOpened(t, k, c, shares, "hello")
			} else {
				wantUnopened(t, k, c, shares, ErrTooFewShares)
			}
		}
	}
}

// Too few shares must fail cryptographically, and not only because Open counts them.
func TestOneShareShortInterpolatesAWrongKey(t *testing.T) {
	f := newFixture(7)
	k := f.ring(0)
	c := k.Seal(1, padded("hello"))
	var members []int
	var values []*point
	for _, s := range f.sharesOf(c) {
		value, _ := decodePoint(s.Share[:32])
		members, values = append(members, s.Member), append(values, value)
		_, err := Decrypt(batchKey(c.Capsule.u(), k.lagrange.combinePublic(members, values)), c.Data, nil)
		if (err == nil) != (len(members) >= 5) {
			t.Errorf("with %d shares of 7: %v", len(members), err)
		}
	}
}

func TestCheckRefusesAnotherPlace(t *testing.T) {
	f := newFixture(4)
	k := f.ring(2)
	sealed := f.ring(1).Seal(7, padded("hello"))
	if c := must(k.Check(1, 7, sealed.Data)); c.Digest != sealed.Digest || c.Capsule != sealed.Capsule {
		t.Error("Check and Seal describe one ciphertext differently")
	}
	for name, err := range map[string]error{
		"next slot":    errorOf(k.Check(1, 8, sealed.Data)),
		"far slot":     errorOf(k.Check(1, 7+1<<56, sealed.Data)),
		"other owner":  errorOf(k.Check(0, 7, sealed.Data)),
		"other group":  errorOf(newFixture(5).ring(2).Check(1, 7, sealed.Data)),
		"a byte added": errorOf(k.Check(1, 7, append([]byte{0}, sealed.Data...))),
	} {
		t.Run(name, func(t *testing.T) { wantError(t, err, "proof does not hold") })
	}
	wantError(t, errorOf(k.Check(1+1<<16, 7, sealed.Data)), "no member number")
	wantError(t, errorOf(k.Check(-1, 7, sealed.Data)), "no member number")
}

func TestCheckRefusesEveryChangedBitAndTruncation(t *testing.T) {
	k := newFixture(4).ring(0)
	data := k.Seal(1, padded("x")).Data
	refuse := func(data []byte) {
		c, err := k.Check(0, 1, data)
		if err == nil || c.Digest != sha256.Sum256(data) || c.Capsule != (Capsule{}) {
			t.Fatalf("Check(%x) = %v, %v", data, c, err)
		}
	}
	for i := range data {
		refuse(data[:i])
		for bit := range 8 {
			changed := slices.Clone(data)
			changed[i] ^= 1 << bit
			refuse(changed)
		}
	}
}

func TestCheckRefusesDishonestHeaders(t *testing.T) {
	k := newFixture(4).ring(0)
	zero := k.newEphemeral()
	zero.r, zero.u, zero.uBar = scalarOf(0), [32]byte{}, [32]byte{}
	wantError(t, errorOf(k.Check(0, 1, k.seal(zero, 1, padded("x")).Data)), "invalid point")

	unequal := k.newEphemeral()
	unequal.uBar = k.newEphemeral().uBar
	wantError(t, errorOf(k.Check(0, 1, k.seal(unequal, 1, padded("x")).Data)), "proof does not hold")
}

func TestBadSharesAreDroppedAndNamed(t *testing.T) {
	f := newFixture(4)
	c := f.ring(0).Seal(1, padded("hello"))
	good := f.sharesOf(c)
	for name, bad := range map[string]DecryptionShare{
		"shifted":          shifted(good[1], generator).Share,
		"zero":             {},
		"not a point":      DecryptionShare(bytes.Repeat([]byte{0xff}, 96)),
		"another member's": good[2].Share,
		"another batch's":  f.sharesOf(f.ring(0).Seal(1, padded("hello")))[1].Share,
	} {
		t.Run(name, func(t *testing.T) {
			shares := []MemberShare{good[0], {1, bad}, good[2], good[3]}
			wantUnopened(t, f.ring(0), c, shares[:3], ErrTooFewShares, 1)
			wantOpened(t, f.ring(0), c, shares, "hello", 1)
		})
	}
}

func TestAMemberCountsOnce(t *testing.T) {
	f := newFixture(4)
	c := f.ring(0).Seal(1, padded("hello"))
	s := f.sharesOf(c)
	wantUnopened(t, f.ring(0), c, []MemberShare{s[0], s[1], s[1]}, ErrTooFewShares)
	wantOpened(t, f.ring(0), c, []MemberShare{s[0], s[1], shifted(s[1], generator), s[2]}, "hello")
}

func TestALiarForcesTheCheckedPathOnlyOnce(t *testing.T) {
	f := newFixture(4)
	k := f.ring(0)
	c := k.Seal(1, padded("hello"))
	good := f.sharesOf(c)
	lie := shifted(good[1], generator)
	wantOpened(t, k, c, []MemberShare{good[0], lie, good[2], good[3]}, "hello", 1)

	// Member 2's share has the right value but a wrong proof. If Open took the checked path, it would report
	// member 2.
	canary := good[2]
	canary.Share[40] ^= 1
	wantOpened(t, k, c, []MemberShare{lie, canary, good[3], good[0]}, "hello")
	wantUnopened(t, k, c, []MemberShare{lie, canary, good[0]}, ErrTooFewShares, 1)
	// A good share from a member that has lied before still counts. Otherwise the group would stall with one
	// other member down.
	wantOpened(t, k, c, []MemberShare{good[1], canary, good[0]}, "hello")
}

// A faulty sender encrypts under a wrong shared point S. A second faulty member changes its share so that one
// victim, combining shares without checking them, gets that same S. The body then decrypts at the victim, and
// u = rG holds. The victim must still find that the batch is garbage, as all other members do.
func TestCraftedShareCannotSplitTheVerdict(t *testing.T) {
	f := newFixture(4)
	sender := f.ring(1)
	e := sender.newEphemeral()
	// Among members 0, 1 and 2, the coefficient of member 1 is −3.
	wrong := newPoint().Sub(mul(e.r, sender.cert.points[0]), mulBase(scalarOf(3)))
	e.key = batchKey(e.u[:], wrong)
	c := must(f.ring(0).Check(1, 1, sender.seal(e, 1, padded("only for the victim")).Data))

	good := f.sharesOf(c)
	crafted := []MemberShare{good[0], shifted(good[1], generator), good[2]}
	var values []*point
	for _, s := range crafted {
		value, _ := decodePoint(s.Share[:32])
		values = append(values, value)
	}
	unchecked := batchKey(e.u[:], sender.lagrange.combinePublic([]int{0, 1, 2}, values))
	if _, err := Decrypt(unchecked, c.Data, nil); err != nil {
		t.Fatal("the attack is not set up:", err)
	}

	wantUnopened(t, f.ring(0), c, crafted, ErrTooFewShares, 1)
	wantUnopened(t, f.ring(0), c, append(crafted, good[3]), ErrGarbage, 1)
	wantUnopened(t, f.ring(3), c, good, ErrGarbage)
}

// This is the attack of the previous test, with a seed whose exponent r does not give u. Here S = rY holds,
// so only the check that u = rG stops the attack.
func TestCraftedShareCannotPassOffAnotherSeed(t *testing.T) {
	f := newFixture(4)
	sender := f.ring(1)
	e, other := sender.newEphemeral(), sender.newEphemeral()
	wrong := mul(other.r, sender.cert.points[0])
	e.seed, e.key = other.seed, batchKey(e.u[:], wrong)
	c := must(f.ring(0).Check(1, 1, sender.seal(e, 1, padded("only for the victim")).Data))

	shift := newPoint().Sub(mul(e.r, sender.cert.points[0]), wrong)
	shares := f.sharesOf(c)
	shares[1] = shifted(shares[1], mul(new(scalar).Invert(scalarOf(3)), shift))
	wantUnopened(t, f.ring(0), c, shares, ErrGarbage, 1)
}

func TestGarbageNeedsProvenShares(t *testing.T) {
	f := newFixture(4)
	for name, spoil := range map[string]func(*ephemeral){
		"wrong key":  func(e *ephemeral) { e.key[0] ^= 1 },
		"wrong seed": func(e *ephemeral) { e.seed[0] ^= 1 },
	} {
		t.Run(name, func(t *testing.T) {
			e := f.ring(1).newEphemeral()
			spoil(e)
			c := must(f.ring(0).Check(1, 1, f.ring(1).seal(e, 1, padded("x")).Data))
			shares := f.sharesOf(c)
			wantUnopened(t, f.ring(0), c, shares[:3], ErrGarbage)
			shares[2].Share[40] ^= 1
			wantUnopened(t, f.ring(0), c, shares[:3], ErrTooFewShares, 2)
		})
	}
}

func TestLocalDamageIsNeverGarbageAndBlamesNobody(t *testing.T) {
	f := newFixture(4)
	c := f.ring(0).Seal(1, padded("hello"))
	shares := f.sharesOf(c)
	body, short, capsule := c, c, c
	body.Data = slices.Clone(c.Data)
	body.Data[0] ^= 1
	short.Data = c.Data[:10]
	capsule.Capsule = f.ring(0).Seal(1, padded("hello")).Capsule
	for _, c := range []Ciphertext{body, short, capsule} {
		got, err := f.ring(0).Open(c, shares, nil)
		if err == nil || errors.Is(err, ErrGarbage) || errors.Is(err, ErrTooFewShares) || got.Bad != nil {
			t.Errorf("Open = %v, %v; want a local error", got, err)
		}
	}
	wantError(t, errorOf(f.ring(0).Open(c, append(shares, MemberShare{Member: 4}), nil)), "no member number 4")
	wantError(t, errorOf(f.ring(0).Share(Capsule{})), "capsule")
}

func TestBuffersAreReused(t *testing.T) {
	f := newFixture(4)
	k := f.ring(0)
	buf := append(make([]byte, SealPrefix, SealOverhead+5), "hello"...)
	c := k.Seal(1, buf)
	if &c.Data[0] != &buf[0] || len(c.Data) != cap(buf) {
		t.Error("Seal did not work in place")
	}
	scratch := make([]byte, len(c.Data))
	opened := must(k.Open(c, f.sharesOf(c), scratch[:0]))
	again := must(Decrypt(opened.Key, c.Data, scratch))
	if &opened.Plaintext[0] != &scratch[SealPrefix] || &again[0] != &scratch[SealPrefix] || string(again) != "hello" {
		t.Error("scratch was not used")
	}
	if sha256.Sum256(c.Data) != c.Digest {
		t.Error("opening changed the ciphertext")
	}
	wantError(t, errorOf(Decrypt(BatchKey{}, c.Data, nil)), "does not decrypt")
	wantError(t, errorOf(Decrypt(opened.Key, nil, nil)), "0 bytes")
}

func TestConcurrentUseNeverRepeatsAKey(t *testing.T) {
	f := newFixture(4)
	k := f.ring(0)
	var used sync.Map
	var wg sync.WaitGroup
	for worker := range 4 {
		wg.Go(func() {
			for slot := range uint64(8) {
				if slot%2 == 0 {
					k.Prepare()
				}
				text := fmt.Sprint(worker, slot)
				c := k.Seal(slot, padded(text))
				shares := f.sharesOf(c)
				shares[1] = shifted(shares[1], generator)
				got, err := k.Open(c, shares, nil)
				if _, repeated := used.LoadOrStore(got.Key, true); repeated || err != nil || string(got.Plaintext) != text {
					t.Errorf("Open = %q, %v; key repeated: %t", got.Plaintext, err, repeated)
				}
			}
		})
	}
	wg.Wait()
}
