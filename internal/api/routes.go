// Package api has what the two ends of a node's HTTP API must agree on: the socket's address, the
// routes, the bodies and the errors. The ends are node/server and node/client, and docs/reference/http-api.md
// describes the requests.
package api

// The paths of the API.
const (
	PathStatus     = "/v1/status"
	PathMessages   = "/v1/messages"
	PathBatches    = "/v1/batches"
	PathDelivery   = "/v1/delivery"
	PathEpochs     = "/v1/epochs"
	PathSuccessors = "/v1/successors"
	PathProposal   = "/v1/proposal"
	PathApproval   = "/v1/approval"
	PathCopying    = "/v1/copying"
	PathOutcome    = "/v1/outcome"

	// PathTokensChanged is served only on the socket, and is no part of the described API.
	PathTokensChanged = "/internal/tokens-changed"
)

// Headers of requests.
const (
	HeaderKey       = "Idempotency-Key"
	HeaderLastEvent = "Last-Event-ID"
)

// Headers of a message stream, with which a client can resume it.
const (
	HeaderFrom   = "Bcrb-From"   // the first index, or 0 for the oldest kept
	HeaderOrigin = "Bcrb-Origin" // whose indexes these are
	HeaderCursor = "Bcrb-Cursor" // the start, as it holds at every member
	HeaderGroup  = "Bcrb-Group"  // the first epoch's ID, which says whose seqs these are

	HeaderDelivered = "Bcrb-Delivered" // the last index when the request came
	HeaderWarning   = "Bcrb-Warning"   // for people, if the start looks like a mistake
	HeaderCopying   = "Bcrb-Copying"   // the oldest index so far, if the stream must wait for older ones
	HeaderPruned    = "Bcrb-Pruned"    // how many messages the start would have reached back to, if they were kept
)
