# shellcheck shell=bash
# Faults in who may use the API over the network, in the limits on those clients, and in how members dial.

mutant_any-secret-passes() {
	edit node/server/network_tokens.go 'hash[:]) == 1' 'hash[:]) >= 0'
	caught_by ./node/server TestEachRouteNeedsItsRight
}

mutant_token-changes-members() {
	edit node/server/network_access.go 'case !served:' 'case !served && false:'
	caught_by ./node/server TestEachRouteNeedsItsRight
}

mutant_rights-not-checked() {
	edit node/server/network_access.go '!slices.Contains(p.token.Rights, right)' 'slices.Contains(p.token.Rights, "")'
	caught_by ./node/server TestEachRouteNeedsItsRight
}

mutant_token-known-by-its-name() {
	edit node/server/network_tokens.go 'a.Hash == b.Hash' 'a.Name == b.Name'
	caught_by ./node/server TestRemovalEnds
}

mutant_removal-not-announced() {
	edit cmd/bcrb-node/token.go 'client.New(dir).ReloadTokens' 'client.New(dir+"/elsewhere").ReloadTokens'
	caught_by ./cmd/bcrb-node TestCommandsOverTheNetwork 'after its token was removed'
}

mutant_damaged-tokens-keep-working() {
	edit node/server/network_tokens.go 'refusal := t.noteProblem(err)' 'refusal := t.noteProblem(nil); if err != nil { return nil }'
	caught_by ./node/server TestDamagedTokenFileShutsEveryoneOut
}

mutant_tokens-edited-without-the-lock() {
	edit internal/home/tokens.go 'defer lock.Close()' 'lock.Close()'
	caught_by ./internal/home TestConcurrentEdits
}

mutant_secret-left-in-the-query() {
	edit node/server/network_access.go 'r.URL.RawQuery = query' '_ = query'
	caught_by ./node/server TestOnlyAStreamTakesItsTokenFromTheQuery
}

mutant_every-origin-allowed() {
	edit node/server/network_cors.go 'slices.Contains(o, home.AnyOrigin)' 'len(o) > 0'
	caught_by ./node/server TestOnlyListedOrigins
}

mutant_failure-told-to-the-network() {
	edit node/server/endpoint.go 'err = withoutDetail(err)' '_ = err'
	caught_by ./node/server TestFailureNamesNoFile
}

mutant_plain-http-anywhere() {
	edit node/server/network.go '!bound.IP.IsLoopback()' '!bound.IP.IsLoopback() && !bound.IP.IsUnspecified()'
	caught_by ./node/server TestPlainHTTPOffLoopback
}

mutant_stranger-displaces-a-client() {
	edit node/server/network_access.go 'connlimit.Of(r).Trust()' '_ = connlimit.Of(r)'
	caught_by ./node/server TestStrangersDisplaceOnlyEachOther
}

mutant_network-takes-the-owners-seats() {
	edit node/server/network.go 'n.endpoint.remote = true' 'n.endpoint.remote = true; s.readers = n.endpoint.readers'
	caught_by ./node/server TestFullNetworkLeavesTheOwnerEverything
}

mutant_stranger-waits-for-ever() {
	edit node/server/network.go 'limits.request,' '0,'
	caught_by ./node/server TestSilenceBeforeAuthenticationIsBounded/TLS
}

mutant_write-waits-for-ever() {
	edit internal/base/connlimit/tcp.go 'time.Now().Add(c.timeout)' 'time.Now().Add(time.Hour)'
	caught_by ./internal/base/connlimit TestWriteEndsAtTheEarlier
}

mutant_certificate-read-once() {
	edit node/server/network_tls.go ' && bytes.Equal(cert, p.cert) && bytes.Equal(key, p.key)' ''
	caught_by ./node/server TestCertificate
}

mutant_server-does-not-wait-for-the-last() {
	edit node/server/socket.go 'response.StatusCode == http.StatusOK' 'response.StatusCode > 0'
	caught_by ./node/server TestNextServerWaits
}

mutant_key-halves-not-compared() {
	edit keys/identity.go 'Equals(key.GetPublic())' 'Equals(id.key.GetPublic())'
	caught_by ./node TestInitWithKeyRefuses
}

mutant_checkpoint-shares-its-cursor() {
	edit node/client/reader.go 'maps.Clone(r.position.Place().Cursor)' 'r.position.Place().Cursor'
	edit node/client/reader.go '"maps"' '_ "maps"'
	caught_by ./node/client TestConformanceOfQueries
}

mutant_client-publishes-past-a-failure() {
	edit node/client/async.go 'err == nil && failure != nil' 'err == nil && failure != nil && false'
	caught_by ./node/client TestAFailureLeavesNoGap
}

mutant_late-start-has-no-cursor() {
	edit node/server/stream.go 'covered == p.Next-1' 'covered >= p.Next'
	caught_by ./node/server TestAStartPastTheEnd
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
