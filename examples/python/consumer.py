#!/usr/bin/env python3
"""Prints a bcrb group's messages, each once and in causal order, from whichever member answers."""

import argparse
import http.client
import itertools
import json
import sys
import time
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path


def read_from(url, token, cursor, topics, patience):
    """Yields (message, cursor) from one member, until it has sent nothing new for `patience` seconds.

    The message is None if only the cursor has moved. Silence may mean a quiet group, a frozen node, or a node
    that is cut off. There is no need to know which, because it is always safe to move to another member.
    """
    query = {
        "format": "sse",
        "named_events": "true",
        "group_cursors": "true",  # so that a node of another group refuses the cursor, rather than skip messages
        "topic": topics,
        "after": [] if cursor is None else cursor,
    }
    request = urllib.request.Request(
        f"{url.rstrip('/')}/v1/messages?{urllib.parse.urlencode(query, doseq=True)}",
        headers={"Authorization": f"Bearer {token}"},
    )
    with urllib.request.urlopen(request, timeout=patience) as stream:
        if pruned := stream.headers["Bcrb-Pruned"]:
            print(f"{url}: the history is not whole: it starts after index {pruned}", file=sys.stderr)
        event, deadline = {}, time.monotonic() + patience
        for line in stream:
            if line != b"\n":  # only a blank line completes an event, so half of one is never used
                field, _, value = line.partition(b":")
                event[field] = value.strip()
                continue
            if event.get(b"event") == b"left":  # this member was removed, and refuses this cursor from now on
                raise ConnectionError(json.loads(event[b"data"])["error"])
            if b"id" in event:
                yield None if b"event" in event else json.loads(event[b"data"]), event[b"id"].decode()
                deadline = time.monotonic() + patience
            elif time.monotonic() > deadline:
                raise TimeoutError
            event = {}
    raise ConnectionError("it hung up")


def follow(members, cursor=None, topics=(), patience=10):
    """Yields (message, cursor) for ever, from each of the (url, token) pairs in turn."""
    refusals = 0
    for url, token in itertools.cycle(members):
        refused = False
        try:
            for message, cursor in read_from(url, token, cursor, topics, patience):
                yield message, cursor
        except TimeoutError:
            pass
        except urllib.error.HTTPError as error:
            print(f"{url}: {error}: {explanation(error)}", file=sys.stderr)
            refused = error.code < 500  # a bad token or cursor, pruned history or a removed member: retrying will not help
        except (OSError, http.client.HTTPException) as error:
            print(f"{url}: {error}", file=sys.stderr)
        refusals = refusals + 1 if refused else 0
        if refusals == len(members):
            raise SystemExit("every member has refused")
        time.sleep(0.2)


def explanation(error):
    try:
        return json.load(error)["error"]
    except (OSError, http.client.HTTPException, ValueError, KeyError):
        return "no reason given"


def members_file(path):
    try:
        lines = Path(path).read_text(encoding="utf-8-sig").splitlines()
    except OSError as error:
        raise argparse.ArgumentTypeError(error) from None
    except UnicodeError:
        raise argparse.ArgumentTypeError(f"{path} is not UTF-8") from None
    members = []
    for number, line in enumerate(lines, 1):
        words = line.partition("#")[0].split()
        if len(words) == 2 and words[0].startswith(("http://", "https://")):
            members.append(words)
        elif words:
            raise argparse.ArgumentTypeError(f"line {number} of {path} must look like: http://127.0.0.1:8081 TOKEN")
    if not members:
        raise argparse.ArgumentTypeError(f"{path} lists no member")
    return members


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("members", type=members_file, help="a file with a line for each member: URL TOKEN")
    parser.add_argument("--cursor", type=Path, metavar="FILE", help="keep the place here between runs")
    parser.add_argument("--topic", action="append", default=[], help="read only this topic (repeatable)")
    parser.add_argument("--patience", type=float, default=10, metavar="SECONDS", help="move on after this much silence")
    args = parser.parse_args()
    if args.patience <= 0:
        parser.error("--patience must be more than 0")
    if args.cursor and not args.cursor.parent.is_dir():
        parser.error(f"--cursor: there is no folder {args.cursor.parent}")

    start = args.cursor.read_text().strip() if args.cursor and args.cursor.exists() else None
    for message, cursor in follow(args.members, start, args.topic, args.patience):
        if message:
            print(json.dumps(message), flush=True)
        # If this program is killed just here, it prints that message again. A program with a
        # database should store the cursor in the same transaction as the message's effect.
        if args.cursor:
            draft = Path(f"{args.cursor}.new")
            draft.write_text(cursor)
            draft.replace(args.cursor)


if __name__ == "__main__":
    try:
        main()
    except (KeyboardInterrupt, BrokenPipeError):
        pass
