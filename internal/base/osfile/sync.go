package osfile

import "os"

// Sync makes a file's content, or a folder's entries, durable. Package home syncs only through this variable,
// so that tests can replace it to simulate a power cut.
var Sync = (*os.File).Sync
