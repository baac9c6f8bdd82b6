# shellcheck shell=bash
# Faults in who may use the API over the network and what they can hold, and in how members dial.

mutant_any-secret-passes() {
	edit internal/api/network_tokens.go 'hash[:]) == 1' 'hash[:]) >= 0'
	caught_by ./internal/api TestEachRouteNeedsItsRight
}

mutant_token-changes-members() {
	edit internal/api/network_access.go 'case !served:' 'case !served && false:'
	caught_by ./internal/api TestEachRouteNeedsItsRight
}

mutant_rights-not-checked() {
	edit internal/api/network_access.go '!slices.Contains(p.token.Rights, right)' 'slices.Contains(p.token.Rights, "")'
	caught_by ./internal/api TestEachRouteNeedsItsRight
}

mutant_token-known-by-its-name() {
	edit internal/api/network_tokens.go 'a.Hash == b.Hash' 'a.Name == b.Name'
	caught_by ./internal/api TestRemovalEnds
}

mutant_removal-not-announced() {
	edit cmd/bcrb-node/token.go 'api.ApplyTokens(ctx, dir)' 'api.ApplyTokens(ctx, dir+"/elsewhere")'
	caught_by ./cmd/bcrb-node TestStreamGetsNothingThatIsPublishedAfter
}

mutant_damaged-tokens-keep-working() {
	edit internal/api/network_tokens.go 'refusal := t.noteTrouble(err)' 'refusal := t.noteTrouble(nil); if err != nil { return nil }'
	caught_by ./internal/api TestDamagedTokenFileShutsEveryoneOut
}

mutant_tokens-edited-without-the-lock() {
	edit internal/home/tokens.go 'defer lock.Close()' 'lock.Close()'
	caught_by ./internal/home TestConcurrentEdits
}

mutant_secret-left-in-the-query() {
	edit internal/api/network_access.go 'r.URL.RawQuery = query' '_ = query'
	caught_by ./internal/api TestOnlyAStreamTakesItsTokenFromTheQuery
}

mutant_every-origin-allowed() {
	edit internal/api/network_cors.go 'slices.Contains(o, home.AnyOrigin)' 'len(o) > 0'
	caught_by ./internal/api TestOnlyListedOrigins
}

mutant_failure-told-to-the-network() {
	edit internal/api/server.go 'err = withoutDetail(err)' '_ = err'
	caught_by ./internal/api TestFailureNamesNoFile
}

mutant_plain-http-anywhere() {
	edit internal/api/network.go '!bound.IP.IsLoopback()' '!bound.IP.IsLoopback() && !bound.IP.IsUnspecified()'
	caught_by ./internal/api TestPlainHTTPOffLoopback
}

mutant_stranger-displaces-a-client() {
	edit internal/api/network_access.go 'connlimit.Of(r).Trust()' '_ = connlimit.Of(r)'
	caught_by ./internal/api TestStrangersDisplaceOnlyEachOther
}

mutant_network-takes-the-owners-seats() {
	edit internal/api/network.go 'n.server.remote = true' 'n.server.remote = true; s.readers = n.server.readers'
	caught_by ./internal/api TestFullNetworkLeavesTheOwnerEverything
}

mutant_stranger-waits-for-ever() {
	edit internal/api/network.go 'limits.request,' '0,'
	caught_by ./internal/api TestSilenceBeforeAuthenticationIsBounded/TLS
}

mutant_write-waits-for-ever() {
	edit internal/base/connlimit/tcp.go 'time.Now().Add(c.patience)' 'time.Now().Add(time.Hour)'
	caught_by ./internal/base/connlimit TestWriteEndsAtTheEarlier
}

mutant_certificate-read-once() {
	edit internal/api/network_tls.go ' && bytes.Equal(cert, p.cert) && bytes.Equal(key, p.key)' ''
	caught_by ./internal/api TestCertificate
}

mutant_server-does-not-wait-for-the-last() {
	edit internal/api/socket.go 'status == http.StatusOK' 'status >= 0'
	caught_by ./node/server TestNextServerWaits
}

mutant_key-halves-not-compared() {
	edit keys/identity.go 'Equals(key.GetPublic())' 'Equals(id.key.GetPublic())'
	caught_by ./node TestInitWithKeyRefuses
}

mutant_checkpoint-shares-its-cursor() {
	edit internal/api/client_reader.go 'maps.Clone(r.passed.place().Cursor)' 'r.passed.place().Cursor'
	caught_by ./node/client TestACheckpointsCursorIsTheCallers
}

mutant_client-publishes-past-a-failure() {
	edit node/client/async.go 'err == nil && failure != nil' 'err == nil && failure != nil && false'
	caught_by ./node/client TestAFailureLeavesNoGap
}

mutant_late-start-has-no-cursor() {
	edit internal/api/server_stream.go 'covered == p.Next-1' 'covered >= p.Next'
	caught_by ./internal/api TestAStartPastTheEnd
}

mutant_refused-dial-changes-port() {
	edit bootstrap/tcp.go 'syscall.ECONNREFUSED, ' ''
	caught_by ./bootstrap TestRefusedDialIsNotRepeatedFromAnotherPort
}

mutant_taken-port-ends-the-dial() {
	edit bootstrap/tcp.go '|| failedRemotely(err)' '|| err != nil'
	caught_by ./bootstrap TestDialLeavesFromItsPortUnlessThatIsTaken
}

mutant_failed-punch-is-dialled-again() {
	edit bootstrap/punch.go 'h.Peerstore().SetAddrs(to.ID, to.Addrs, 0)' ''
	caught_by ./bootstrap TestAddressOfFailedPunch
}

mutant_punches-cross() {
	edit bootstrap/punch.go 'ok && s.host.ID() < id' 'ok && s.host.ID() == id'
	caught_by ./bootstrap TestCrossingPunches
}

mutant_both-punches-give-way() {
	edit bootstrap/punch.go 'ok && s.host.ID() < id' 'ok'
	caught_by ./bootstrap TestCrossingPunches
}

mutant_punch-on-the-busiest-circuit() {
	edit bootstrap/punch.go 'conn.NewStream(ctx)' 'h.Host.Network().NewStream(ctx, id)'
	caught_by ./bootstrap TestPunchStartsOnTheCircuit
}
