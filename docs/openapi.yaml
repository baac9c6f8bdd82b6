openapi: 3.0.3
info:
  title: bcrb-node
  version: "1"
  license: {name: MIT}
  description: |
    The API of one member or replica of a bcrb group. docs/reference/http-api.md explains it, with tokens and TLS.

    The Unix socket `node.sock` in the node's home serves every operation, with no token. Over the network an
    operation needs a token with the right in its `x-right`, and those marked `owner` answer 403. A scoped token
    may also be limited to some topics, or expire. It is shown no addresses.

    Later releases may add fields, so ignore those that you do not know. A verifier must refuse them instead, so none is
    added to a page or a proof unless the request asks for it. An unknown parameter is refused, except by
    /v1/status. An unknown path gets the response NotFound, and an unknown method MethodNotAllowed. Every
    path also answers OPTIONS, and HEAD if it has a GET.
servers:
  - url: "{scheme}://{address}"
    variables:
      scheme: {default: http, enum: [http, https]}
      address: {default: "127.0.0.1:8470", description: What run --api was given.}
security:
  - bearer: []

paths:
  /v1/messages:
    post:
      operationId: publish
      summary: Publish one message
      description: Answers once the message is on the node's disk. Every error but `unknown_outcome` means that nothing was sent.
      x-right: publish
      parameters: &publishParameters
        - name: topic
          in: query
          schema: {$ref: "#/components/schemas/Topic"}
        - name: Idempotency-Key
          in: header
          description: >-
            Up to 255 bytes, bare or in double quotes, which are no part of the key. A repeat at this node sends
            nothing and gets the first seq. The node remembers its last 100,000 keys. If the token is limited to
            some topics, the key counts only on the request's topic, and only among such tokens.
          schema: {type: string, minLength: 1}
        - $ref: "#/components/parameters/Timeout"
      requestBody:
        description: The message, of 0 bytes to 4 MiB. The content type is ignored.
        content: &bytes
          application/octet-stream:
            schema: {type: string, format: binary}
      responses: &publishResponses
        "200":
          description: Accepted.
          content: &receipt
            application/json:
              schema: {$ref: "#/components/schemas/Receipt"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "408": {$ref: "#/components/responses/Dropped"}
        "409": {$ref: "#/components/responses/Conflict"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "422": {$ref: "#/components/responses/Refused"}
        "500": {$ref: "#/components/responses/Failed"}
        "503": {$ref: "#/components/responses/Unavailable"}
    get:
      operationId: read
      summary: Stream messages
      description: >-
        Give at most one of `from`, `after` and `last`. If the node fails on the way, it cuts the connection without
        the final chunk, or under HTTP/1.0 with a reset. Ask again from where you were, to get the rest or the cause.
        A follower at a member that has left is cut after the last message, and then refused with `left`.
      x-right: read
      security:
        - bearer: []
        - accessToken: []
      parameters:
        - name: from
          in: query
          description: This node's index of the first message, or `new`. The default is the oldest kept.
          schema: {type: string, pattern: "^([0-9]+|new)$"}
        - name: origin
          in: query
          description: The Bcrb-Origin that was saved with `from`. A node whose origin differs refuses with `other_origin`.
          schema: {type: string}
        - name: after
          in: query
          description: >-
            Every message beyond this cursor, which may come from any member. Empty asks for the whole history. If it
            names its group, a node of another group refuses with `other_group`.
          allowEmptyValue: true
          schema: {$ref: "#/components/schemas/Cursor"}
        - name: last
          in: query
          description: Start this many selected messages before the end.
          schema: {$ref: "#/components/schemas/Count"}
        - name: topic
          in: query
          description: >-
            Only these topics. A final `*` matches any rest, and an empty value the messages with no topic. If the
            token is limited to some topics, those are the default, and a pattern that reaches outside them gets 403.
          allowEmptyValue: true
          schema:
            type: array
            items: {type: string, pattern: "^[A-Za-z0-9._/-]{0,128}\\*?$"}
        - name: limit
          in: query
          description: End after this many messages.
          schema: {$ref: "#/components/schemas/Count"}
        - name: follow
          in: query
          description: Go on with new messages. Server-sent events always do.
          schema: {type: boolean, default: false}
        - name: format
          in: query
          description: "The default is `sse` with `Accept: text/event-stream`, and otherwise `json`."
          schema: {type: string, enum: [json, sse, binary, binary2]}
        - name: base64
          in: query
          description: Put every payload in `bytes`.
          schema: {type: boolean, default: false}
        - name: checkpoints
          in: query
          description: Add Checkpoint lines to the JSON form.
          schema: {type: boolean, default: false}
        - name: group_cursors
          in: query
          description: Have every cursor in the answer name its group. A cursor in the request that does so implies it.
          schema: {type: boolean, default: false}
        - name: named_events
          in: query
          description: >-
            With server-sent events, give a name and data to those that are no messages: `checkpoint` has a
            Checkpoint, and `left` an Error.
          schema: {type: boolean, default: false}
        - name: pages
          in: query
          description: >-
            Send signed pages for a verifying reader, each as one line or one event. An empty line keeps the stream
            alive. If the stream cannot go on, its last line, or an event named `failure`, is an Error. It cannot be
            combined with `limit`, `checkpoints`, `named_events` or the format `binary`.
          schema: {type: boolean, default: false}
        - name: filtered
          in: query
          description: >-
            With `pages`, leave out the messages that `topic` does not select. Otherwise the reader selects them
            itself, and all readers share the same pages. A token that is limited to some topics implies it.
          schema: {type: boolean, default: false}
        - name: trust
          in: query
          description: >-
            With `pages`, the fingerprint or ID of the epoch that the reader trusts. A replica then sends no statement
            of an earlier epoch.
          schema: {type: string}
        - name: Last-Event-ID
          in: header
          description: With server-sent events, a cursor that outranks `from`, `origin`, `after` and `last`.
          schema: {$ref: "#/components/schemas/Cursor"}
      responses:
        "200":
          description: The stream.
          headers:
            Bcrb-Cursor:
              description: The cursor at the start. Absent from the binary forms, with Bcrb-Copying, and for an index past the end.
              schema: {$ref: "#/components/schemas/Cursor"}
            Bcrb-From:
              description: The index at the start, or 0 for the oldest kept.
              schema: {$ref: "#/components/schemas/Count"}
            Bcrb-Origin:
              description: GROUP-ID/PEER-ID. Saved indexes hold only while it stays the same.
              required: true
              schema: {type: string}
            Bcrb-Group:
              description: The ID of the group's first epoch. Saved cursors hold wherever it is the same.
              required: true
              schema: {type: string}
            Bcrb-Delivered:
              description: The last index when the request came.
              required: true
              schema: {$ref: "#/components/schemas/Count"}
            Bcrb-Warning:
              description: For people, if the request looks like a mistake, or if the token's topics narrow a read that names none.
              schema: {type: string}
            Bcrb-Copying:
              description: The oldest index so far, if the stream first waits for history that a newcomer is copying.
              schema: {$ref: "#/components/schemas/Count"}
            Bcrb-Pruned:
              description: >-
                How many older messages this node no longer keeps, if a read from the start, or one that finds
                fewer than `last`, reaches back to them. Absent if nothing is missing.
              schema: {$ref: "#/components/schemas/Count"}
          content:
            application/x-ndjson:
              schema:
                description: Each line.
                oneOf:
                  - $ref: "#/components/schemas/Message"
                  - $ref: "#/components/schemas/Checkpoint"
                  - $ref: "#/components/schemas/Page"
                  - $ref: "#/components/schemas/Error"
            text/event-stream:
              schema:
                type: string
                description: Each event's `data` is a Message, and its `id` the Cursor after it. Without `named_events`, some have only an `id`.
            application/octet-stream:
              schema: {type: string, format: binary, description: The records of docs/formats.md.}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "408": {$ref: "#/components/responses/Dropped"}
        "409": {$ref: "#/components/responses/Conflict"}
        "410": {$ref: "#/components/responses/Pruned"}
        "500": {$ref: "#/components/responses/Failed"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/batches:
    post:
      operationId: publishBatch
      summary: Publish several messages, all or none
      x-right: publish
      parameters: *publishParameters
      requestBody:
        description: 1 to 65,536 messages of 4 MiB in all, each a 4-byte big-endian length and that many bytes.
        required: true
        content: *bytes
      responses: *publishResponses

  /v1/delivery:
    get:
      operationId: awaitDelivery
      summary: Wait until this node has delivered its own message
      x-right: publish
      parameters:
        - name: seq
          in: query
          required: true
          schema: {type: integer, format: int64, minimum: 1}
        - $ref: "#/components/parameters/Timeout"
      responses:
        "200": {description: Delivered., content: *receipt}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "408": {$ref: "#/components/responses/Dropped"}
        "409": {$ref: "#/components/responses/Conflict"}
        "500": {$ref: "#/components/responses/Failed"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/proof:
    get:
      operationId: prove
      summary: Make a proof of one message
      description: A token that is limited to some topics gets proofs only of messages on those.
      x-right: read
      parameters:
        - name: sender
          in: query
          required: true
          description: The sender's name or peer ID. A name that two members have had is refused.
          schema: {type: string}
        - name: seq
          in: query
          required: true
          schema: {type: integer, format: int64, minimum: 1}
        - $ref: "#/components/parameters/Timeout"
      responses:
        "200":
          description: The proof file.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Proof"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "408": {$ref: "#/components/responses/Dropped"}
        "409": {$ref: "#/components/responses/Conflict"}
        "410": {$ref: "#/components/responses/Pruned"}
        "500": {$ref: "#/components/responses/Failed"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/status:
    get:
      operationId: status
      summary: The node's status, whether or not it is ready
      x-right: any
      responses:
        "200":
          description: What `status --json` prints. docs/reference/status.md explains the fields.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Status"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "408": {$ref: "#/components/responses/Dropped"}
        "500": {$ref: "#/components/responses/Failed"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/epochs:
    get:
      operationId: epochs
      summary: Every epoch, from the first
      x-right: read
      parameters: &onlyTimeout
        - $ref: "#/components/parameters/Timeout"
      responses:
        "200":
          description: The epochs.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Epochs"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "408": {$ref: "#/components/responses/Dropped"}
        "500": {$ref: "#/components/responses/Failed"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/successors:
    post:
      operationId: successor
      summary: Make a proposal, which has no effect until it is approved
      x-right: owner
      security: []
      parameters: *onlyTimeout
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Change"}
      responses: &changeResponses
        "200":
          description: The proposal.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Successor"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "408": {$ref: "#/components/responses/Dropped"}
        "409": {$ref: "#/components/responses/Conflict"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "422": {$ref: "#/components/responses/Refused"}
        "500": {$ref: "#/components/responses/Failed"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/proposal:
    get:
      operationId: proposal
      summary: Wait until a member backs the proposal with a fingerprint
      x-right: owner
      security: []
      parameters:
        - name: fingerprint
          in: query
          required: true
          schema: {type: string}
        - $ref: "#/components/parameters/Timeout"
      responses: *changeResponses

  /v1/approval:
    post:
      operationId: approve
      summary: Back a proposal; safe to repeat
      x-right: owner
      security: []
      parameters: *onlyTimeout
      requestBody: &groupFile
        description: The proposal's group file.
        required: true
        content:
          text/plain:
            schema: {type: string}
      responses: *changeResponses
    delete:
      operationId: withdraw
      summary: Back no proposal
      x-right: owner
      security: []
      parameters: *onlyTimeout
      responses: &doneResponses
        "200":
          description: Done.
          content:
            application/json:
              schema: {type: object}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "408": {$ref: "#/components/responses/Dropped"}
        "409": {$ref: "#/components/responses/Conflict"}
        "422": {$ref: "#/components/responses/Refused"}
        "500": {$ref: "#/components/responses/Failed"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/copying:
    post:
      operationId: copyWithout
      summary: Have a newcomer copy the history without members that are gone; safe to repeat
      x-right: owner
      security: []
      parameters:
        - name: without
          in: query
          required: true
          description: A member's name. Repeat it for each.
          schema: {type: array, items: {type: string}}
        - $ref: "#/components/parameters/Timeout"
      responses: *doneResponses

  /v1/outcome:
    post:
      operationId: awaitChange
      summary: Wait until this node has finished the epoch that a proposal follows
      x-right: owner
      security: []
      parameters: *onlyTimeout
      requestBody: *groupFile
      responses: *changeResponses

components:
  securitySchemes:
    bearer: {type: http, scheme: bearer, description: A secret from `bcrb-node token add`.}
    accessToken: {type: apiKey, in: query, name: access_token, description: "The same, for an EventSource."}

  parameters:
    Timeout:
      name: timeout
      in: query
      description: Give up after a duration such as `500ms` or `10s`.
      schema: {type: string}

  # x-status and x-codes say which of Error's codes come under which status.
  responses:
    BadRequest:
      description: A malformed body or header, or a malformed or unknown parameter.
      x-status: 400
      x-codes: [bad_request]
      content: &error
        application/json:
          schema: {$ref: "#/components/schemas/Error"}
    Unauthorized:
      description: No token, a wrong one, or one that has expired.
      x-status: 401
      x-codes: [unauthorized]
      headers:
        WWW-Authenticate: {required: true, schema: {type: string}}
      content: *error
    Forbidden:
      description: The token lacks the right, or the topic.
      x-status: 403
      x-codes: [forbidden]
      content: *error
    NotFound:
      description: No such path, sender or message.
      x-status: 404
      x-codes: [not_delivered, not_found]
      content: *error
    MethodNotAllowed:
      description: The path does not take this method.
      x-status: 405
      x-codes: [method_not_allowed]
      content: *error
    Dropped:
      description: The body came too slowly, or the connection lost its place.
      x-status: 408
      x-codes: [dropped]
      content: *error
    Conflict:
      description: This member has left, a message was lost, the group has no topics yet, another proposal won, a cursor or index is from elsewhere, or this is a replica.
      x-status: 409
      x-codes: [left, message_lost, no_topics, other_group, other_origin, proposal_lost, replica]
      content: *error
    Pruned:
      description: The start is older than the history kept.
      x-status: 410
      x-codes: [pruned]
      content: *error
    TooLarge:
      description: The body is over its limit.
      x-status: 413
      x-codes: [too_large]
      content: *error
    Refused:
      description: The key was used for another request, or the change cannot be. Nothing has changed.
      x-status: 422
      x-codes: [key_reused, refused]
      content: *error
    Failed:
      description: The node failed. After `unknown_outcome` the messages may yet be delivered.
      x-status: 500
      x-codes: [failed, unknown_outcome]
      content: *error
    Unavailable:
      description: The node is starting, stopping or full, too few members have signed, or the wait ended first.
      x-status: 503
      x-codes: [busy, canceled, closed, starting, timeout, too_few_signers]
      content: *error

  schemas:
    Count: {type: integer, format: int64, minimum: 0}
    PeerID: {type: string, pattern: "^[0-9A-Za-z]+$"}
    Topic: {type: string, pattern: "^[A-Za-z0-9._/-]{0,128}$"}
    Strings: {type: array, items: {type: string}}
    Cursor:
      type: string
      description: >-
        PEER-ID:SEQ,... with the last seq had from each sender. One that is left out counts as 0. It may begin with
        its group's lasting ID and a slash.
      pattern: "^([0-9a-f]{64}/)?([0-9A-Za-z]+:[0-9]+(,[0-9A-Za-z]+:[0-9]+)*)?$"

    Error:
      type: object
      required: [error, code]
      properties:
        error: {type: string, description: For people.}
        code:
          type: string
          enum: [bad_request, busy, canceled, closed, dropped, failed, forbidden, key_reused, left, message_lost, method_not_allowed,
            no_topics, not_delivered, not_found, other_group, other_origin, proposal_lost, pruned, refused, replica, starting, timeout, too_large,
            too_few_signers, unauthorized, unknown_outcome]
        cause: {type: string, description: The failure that has stopped the node.}

    Receipt:
      type: object
      required: [seq]
      properties:
        seq: {type: integer, format: int64, minimum: 1, description: The first message's place among this member's.}
        count: {type: integer, minimum: 1, description: The messages in a batch.}

    Message:
      type: object
      description: It has either `text` or `bytes`.
      required: [index, sender, name, seq, topic]
      properties:
        index: {type: integer, format: int64, minimum: 1, description: Its place in this node's order. In an epoch with the total order it is the same at every member.}
        sender: {$ref: "#/components/schemas/PeerID"}
        name: {type: string}
        seq: {type: integer, format: int64, minimum: 1, description: "Its place among the sender's, the same at every member."}
        text: {type: string, description: A payload that is valid UTF-8.}
        bytes: {type: string, format: byte}
        topic: {$ref: "#/components/schemas/Topic"}
        time: {type: string, format: date-time, description: "The sender's clock, and only its word. Absent under protocol version 1."}
        group_index: {type: integer, format: int64, minimum: 1, description: "Only in a page, and only in an epoch with the total order: the index that the members have signed."}

    Checkpoint:
      type: object
      description: Where to resume, with the same topics. It covers what was passed over.
      required: [cursor, next]
      properties:
        cursor: {$ref: "#/components/schemas/Cursor"}
        next: {type: integer, format: int64, minimum: 1, description: The index to read from at this node.}
        origin: {type: string, description: "With `group_cursors`: as in Bcrb-Origin. Save it with `next`."}
        pruned: {type: integer, format: int64, minimum: 1, description: As in Bcrb-Pruned.}

    Page:
      type: object
      description: Messages and the signed statement that covers them. docs/formats.md says how to verify it.
      required: [chain, messages, statement]
      properties:
        chain: {$ref: "#/components/schemas/Chain"}
        start:
          type: object
          description: Only in the first page. Each sender's last seq before the start of the read, by peer ID.
          additionalProperties: {$ref: "#/components/schemas/Count"}
        messages: {type: array, items: {$ref: "#/components/schemas/Message"}}
        statement: {type: string}

    Proof:
      type: object
      description: docs/formats.md gives every field, and says how to verify it.
      required: [proof, message, statement, chain]
      properties:
        proof: {type: integer, description: The version of the format.}
        message: {type: object, description: A Message without its index.}
        statement: {type: string}
        chain: {$ref: "#/components/schemas/Chain"}

    Chain:
      type: array
      description: Epochs, oldest first, each with its members and its signed succession. A page has only those that are new to its stream.
      items: {type: object}

    Status:
      type: object
      required: [group, group_id, fingerprint, name, id, addrs, ready, starting, quorum, delivered, oldest, published, pending,
        blocked_votes, disk_bytes, retain, members, epoch, since_epoch, protocol, history_complete, unproven, proposals,
        closing, rejoining, left, released, notes, uncopied, copy_waiting_for, switching]
      properties:
        group: {type: string}
        group_id: {type: string, description: The present epoch's ID.}
        lasting_id: {type: string, description: "The first epoch's ID, which identifies the group through all changes. Older nodes leave it out."}
        fingerprint: {type: string}
        name: {type: string}
        id: {$ref: "#/components/schemas/PeerID"}
        addrs: {$ref: "#/components/schemas/Strings"}
        ready: {type: boolean}
        starting: {type: boolean}
        quorum: {type: integer}
        delivered: {$ref: "#/components/schemas/Count"}
        oldest: {$ref: "#/components/schemas/Count"}
        published: {$ref: "#/components/schemas/Count"}
        pending: {$ref: "#/components/schemas/Count"}
        blocked_votes: {type: integer}
        disk_bytes: {$ref: "#/components/schemas/Count"}
        retain: {$ref: "#/components/schemas/Count"}
        members: {type: array, items: {$ref: "#/components/schemas/MemberStatus"}}
        epoch: {$ref: "#/components/schemas/Count"}
        since_epoch: {$ref: "#/components/schemas/Count"}
        protocol: {type: integer, minimum: 1}
        order: {$ref: "#/components/schemas/Order"}
        history_complete: {type: boolean}
        uncopied: {$ref: "#/components/schemas/Count"}
        copy_waiting_for: {$ref: "#/components/schemas/Strings"}
        switching: {type: boolean}
        unproven: {$ref: "#/components/schemas/Count"}
        proposals: {type: array, items: {$ref: "#/components/schemas/Proposal"}}
        closing: {type: boolean}
        rejoining: {$ref: "#/components/schemas/Strings"}
        left: {type: boolean}
        released: {type: boolean}
        notes: {$ref: "#/components/schemas/Strings"}
        ceremony: {$ref: "#/components/schemas/Ceremony"}
        scope: {$ref: "#/components/schemas/Scope"}
        replica: {$ref: "#/components/schemas/Replica"}

    Replica:
      type: object
      description: Present only at a replica. docs/reference/replicas.md explains the fields.
      required: [trusted_epoch, sources]
      properties:
        trusted_epoch: {$ref: "#/components/schemas/Count"}
        sources:
          type: array
          items:
            type: object
            required: [name, following, faults]
            properties:
              name: {type: string}
              following: {type: boolean}
              problem: {type: string}
              faults: {$ref: "#/components/schemas/Count"}

    Scope:
      type: object
      description: >-
        The limits of the request's token, present only if it is a scoped token. The status then has no addresses,
        no `problem`, `last_fault` or `reason`, and none of the node's own notes.
      properties:
        topics: {type: array, items: {type: string}, description: The token's patterns. Absent if it has every topic.}
        expires: {type: string, format: date-time, description: Absent if the token never expires.}

    MemberStatus:
      type: object
      required: [name, id, self, online, delivered, lag, ahead, held_bytes, faults]
      properties:
        name: {type: string}
        id: {$ref: "#/components/schemas/PeerID"}
        self: {type: boolean}
        online: {type: boolean}
        addr: {type: string}
        problem: {type: string}
        delivered: {$ref: "#/components/schemas/Count"}
        lag: {$ref: "#/components/schemas/Count"}
        ahead: {$ref: "#/components/schemas/Count"}
        held_bytes: {$ref: "#/components/schemas/Count"}
        held_back: {type: string, enum: [member_rate, fair_share, equivocation]}
        faults: {$ref: "#/components/schemas/Count"}
        last_fault: {type: string}

    Proposal:
      type: object
      required: [fingerprint, epoch, joining, leaving, approved, renewal, stage, waiting_for]
      properties:
        fingerprint: {type: string}
        epoch: {$ref: "#/components/schemas/Count"}
        joining: {$ref: "#/components/schemas/Strings"}
        leaving: {$ref: "#/components/schemas/Strings"}
        approved: {$ref: "#/components/schemas/Strings"}
        renewal: {type: boolean}
        stage: {type: string, enum: [approval, ceremony, confirmation, closing]}
        waiting_for: {type: array, items: {$ref: "#/components/schemas/Awaited"}}
        order: {$ref: "#/components/schemas/Order"}

    Ceremony:
      type: object
      description: Present only until the node has joined its group.
      required: [members, deals, signatures, waiting]
      properties:
        members: {type: integer}
        deals: {type: integer}
        signatures: {type: integer}
        waiting: {type: array, items: {$ref: "#/components/schemas/Awaited"}}
        change: {type: string}

    Awaited:
      type: object
      required: [name]
      properties:
        name: {type: string}
        reason: {type: string}

    Epochs:
      type: object
      required: [epochs]
      properties:
        epochs: {type: array, items: {$ref: "#/components/schemas/Epoch"}}

    Epoch:
      type: object
      required: [number, group_id, fingerprint, first_index, members]
      properties:
        number: {$ref: "#/components/schemas/Count"}
        group_id: {type: string}
        fingerprint: {type: string}
        first_index: {$ref: "#/components/schemas/Count"}
        members: {type: array, items: {$ref: "#/components/schemas/EpochMember"}}
        order: {$ref: "#/components/schemas/Order"}

    Order:
      type: string
      enum: [causal, total, unknown]
      description: >-
        In an epoch with the total order, a message has the same index at every member. Older nodes leave it out, and
        are causal. Only a replica says `unknown`, of an epoch that is newer than its release.

    EpochMember:
      type: object
      required: [name, id]
      properties:
        name: {type: string}
        id: {$ref: "#/components/schemas/PeerID"}

    Change:
      type: object
      description: With no field, it proposes a fresh key. Without `order`, the order stays as it is.
      additionalProperties: false
      properties:
        add: {type: array, items: {type: string}, description: "Members' lines, as `init` prints them."}
        remove: {type: array, items: {type: string}, description: Members' names.}
        order: {type: string, enum: [causal, total]}

    Successor:
      type: object
      required: [fingerprint, epoch]
      properties:
        fingerprint: {type: string}
        epoch: {$ref: "#/components/schemas/Count"}
        file: {type: string, description: "The group file, unless the request held it."}
