package api

import (
	"fmt"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func TestAKeyIsTheSameQuotedOrBareByEveryWayIn(t *testing.T) {
	t.Parallel()
	ctx, g := testContext(t), nodetest.New(t, 1)
	_, client := serve(t, g.Node(0), g.Home(0))
	c, longest := caller{t, g.Home(0)}, strings.Repeat("k", 255)
	for i, forms := range [][]string{{`"order-17"`, `order-17`}, {`a"b\c`, `"a\"b\\c"`}, {`"` + longest + `"`, longest}, {`"order-17`}} {
		want := uint64(i + 1)
		for _, key := range forms {
			e := node.Envelope{Key: key}
			_, overHTTP := c.text("POST", "/v1/messages", "tea", headerKey, key)
			byClient, byLibrary := must(client.PublishWith(ctx, e, []byte("tea"))), must(g.Node(0).PublishWith(ctx, e, []byte("tea")))
			if overHTTP != fmt.Sprintf(`{"seq":%d}`+"\n", want) || byClient != want || byLibrary != want {
				t.Errorf("%s should have seq %d, and got %s, %d and %d", key, want, overHTTP, byClient, byLibrary)
			}
		}
	}
	for key, says := range map[string]string{`"k` + longest + `"`: "256 bytes"} {
		if _, text := c.text("POST", "/v1/messages", "tea", headerKey, key); !strings.Contains(text, says) {
			t.Errorf("%s got %s", key, text)
		}
	}
}
