package osfile

import "os"

// Sync makes a file's content or a folder's names durable. A home syncs only through it, so
// that tests can put a disk that loses power in its place.
var Sync = (*os.File).Sync
