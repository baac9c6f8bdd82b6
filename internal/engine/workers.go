package engine

import (
	"context"
	"time"

	"github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/engine/repair"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// A spoolJob is a ciphertext to sync to a segment file, and the message to post to the runner afterwards.
type spoolJob struct {
	ciphertext *store.Spooled
	then       message
}

// runSpooler spools ciphertexts until ctx ends. All the jobs that are waiting share one sync. The queue has
// room for one job from each member.
func runSpooler(ctx context.Context, epoch *store.Epoch, queue <-chan spoolJob, mail mailbox) error {
	for {
		var jobs []spoolJob
		select {
		case first := <-queue:
			jobs = append(jobs, first)
		case <-ctx.Done():
			return nil
		}
		for len(queue) > 0 {
			jobs = append(jobs, <-queue)
		}
		spooled := make([]*store.Spooled, len(jobs))
		for i, job := range jobs {
			spooled[i] = job.ciphertext
		}
		if err := epoch.Spool(spooled); err != nil {
			return err
		}
		for _, job := range jobs {
			if err := mail.inputs.post(ctx, job.then); err != nil {
				return err
			}
		}
	}
}

// runOpener decrypts batches and computes early shares until ctx ends, so that this work does not hold up the
// core.
func runOpener(ctx context.Context, opener *core.Opener, openings <-chan protocol.Opening, earlyShares <-chan *core.EarlyShare, mail mailbox) error {
	for {
		select {
		case opening := <-openings:
			opened, err := opener.Open(opening)
			if err == nil {
				err = mail.calls.post(ctx, message{event: opened})
			}
			if err != nil {
				return err
			}
		case early := <-earlyShares:
			early.Compute()
		case <-ctx.Done():
			return nil
		}
	}
}

// A repairClient sends one repair request to a peer. Each request runs on its own goroutine.
type repairClient struct {
	group *keys.Group
	mesh  *streams.Mesh
	mail  mailbox
}

// send makes the request and passes its answers to the core. It waits for the core to take each answer before
// it reads the next.
func (a repairClient) send(ctx context.Context, request repair.Request) error {
	began, ended := time.Now(), core.RepairEnded{Request: request}
	err := a.mesh.Repair(ctx, request.Member, request.Queries, func(answer streams.Answer) error {
		if !ended.Count(answer) {
			return nil
		}
		return a.mail.inputs.postAndWait(ctx, message{event: core.Repaired{Member: request.Member, Answer: answer}})
	})
	ended.At = time.Now()
	log.Debugw("repair request ended", "member", a.group.Member(request.Member).Name,
		"queries", len(request.Queries), "ciphertexts", ended.Got.Ciphertexts, "took", ended.At.Sub(began), "cause", err)
	return a.mail.calls.post(ctx, message{event: ended})
}
