package node

import "errors"

// ErrReplica means that a request needs a member of the group, and was made to a replica. It had no effect.
var ErrReplica = errors.New("this is a replica, which only reads; publish and change the members at a member's node")
