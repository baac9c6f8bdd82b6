// Package api defines what the server and the client of a node's HTTP API must agree on: the address of the
// Unix socket, the routes, the headers, the bodies and the errors. The server is package node/server, and the
// client is package node/client. The manual's HTTP API reference describes each request.
package api

// The paths of the API.
const (
	PathStatus     = "/v1/status"
	PathMessages   = "/v1/messages"
	PathBatches    = "/v1/batches"
	PathDelivery   = "/v1/delivery"
	PathProof      = "/v1/proof"
	PathEpochs     = "/v1/epochs"
	PathSuccessors = "/v1/successors"
	PathProposal   = "/v1/proposal"
	PathApproval   = "/v1/approval"
	PathCopying    = "/v1/copying"
	PathOutcome    = "/v1/outcome"

	// PathTokensChanged tells the node to read its token file again. It is served only on the socket, and is
	// not part of the documented API.
	PathTokensChanged = "/internal/tokens-changed"
)

// Headers of requests.
const (
	HeaderKey       = "Idempotency-Key"
	HeaderLastEvent = "Last-Event-ID"
)

// Headers of the answer to GET /v1/messages. A client uses them to resume the stream later.
const (
	HeaderFrom   = "Bcrb-From"   // the first index, or 0 for the oldest that is kept
	HeaderOrigin = "Bcrb-Origin" // the index origin, which names this node's order of delivery
	HeaderCursor = "Bcrb-Cursor" // the start as a cursor, which is valid at every member
	HeaderGroup  = "Bcrb-Group"  // the group's lasting ID, to be saved with the cursor

	HeaderDelivered = "Bcrb-Delivered" // the node's last index when the request arrived
	HeaderWarning   = "Bcrb-Warning"   // a text for people, if the request looks like a mistake
	HeaderCopying   = "Bcrb-Copying"   // the oldest index copied so far, if the stream must wait for older ones
	HeaderPruned    = "Bcrb-Pruned"    // how many older messages the query wanted that are no longer kept
)
