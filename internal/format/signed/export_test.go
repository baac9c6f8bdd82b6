package signed

var IsWeakPoint = isWeakPoint
