import fc from "fast-check"
import * as Either from "effect/Either"
import { describe, expect, it } from "vitest"
import * as ClientNames from "../../../../src/protocol/onion/ClientNames.ts"
import * as RequestTarget from "../../../../src/protocol/onion/site/RequestTarget.ts"
import { select } from "../../../../src/protocol/onion/site/Selection.ts"
import * as SharedPaths from "../../../../src/protocol/onion/site/SharedPaths.ts"

const PIECES = [
  "/",
  "/",
  "\\",
  ".",
  "..",
  "%2e",
  "%2f",
  "%5c",
  "%00",
  "%",
  "@",
  ":",
  "?",
  "#",
  "\t",
  "a",
  "xn--",
]
const hostile = fc
  .array(fc.constantFrom(...PIECES, "own.onion", "evil.test", "http://"), { maxLength: 6 })
  .map((pieces) => pieces.join(""))
const runs = { seed: 1, numRuns: 3000 }

describe("the URL of a request", () => {
  const resolve = (target: string, hosts: Array<string>, port = 80) =>
    RequestTarget.resolve({ target, hosts, port }, ["own.onion", "second.onion"])

  it.each([
    ["/a?b=\\", ["own.onion"], "own.onion", "/a?b=\\"],
    ["/", ["WWW.Own.Onion.:81"], "www.own.onion", "/"],
    ["/", ["second.onion"], "second.onion", "/"],
    ["/", [], "own.onion", "/"],
    ["/", ["notown.onion"], "own.onion", "/"],
    ["/", ["evil.test/.own.onion"], "own.onion", "/"],
    ["/", ["own.onion:80@evil.test"], "own.onion", "/"],
    ["///evil.test/", ["own.onion"], "own.onion", "/evil.test/"],
    ["http://evil.test?a", ["second.onion"], "own.onion", "/?a"],
    ["HTTP://second.onion/a", ["own.onion"], "second.onion", "/a"],
  ])("for %s with the hosts %j is on %s", (target, hosts, host, path) => {
    expect(resolve(target, hosts)).toEqual({ host, path })
  })

  it("has the port that the stream came to", () => {
    expect(resolve("/", ["own.onion:1"], 8080)?.host).toBe("own.onion:8080")
  })

  it("is refused for two hosts, or a target that is no path", () => {
    expect(resolve("/", ["own.onion", "own.onion"])).toBeUndefined()
    for (const target of ["*", "", "@evil.test/", ".evil.test/", "/\\evil.test", "/#a", "/\t/a", "ftp://a/"])
      expect(resolve(target, []), target).toBeUndefined()
  })

  it("is the service's own whatever is sent, however a handler puts it together", () => {
    const property = fc.property(hostile, hostile, (target, host) => {
      const it = resolve(`/${target}`, [host]) ?? resolve(target, [host])
      for (const url of it
        ? [new URL(`http://${it.host}${it.path}`), new URL(it.path, `http://${it.host}`)]
        : [])
        expect(url.origin).toMatch(/^http:\/\/([\w-]+\.)*own\.onion$/)
    })
    fc.assert(property, runs)
  })
})

describe("a shared path", () => {
  it("is decoded once", () => {
    expect(SharedPaths.parse("/a%20b//%252e%252e/%C3%A9/?x=/.")).toEqual({
      names: ["a b", "%2e%2e", "é"],
      isFolder: true,
      query: "?x=/.",
    })
  })

  it("has only plain names, and a redirect to it stays on the site", () => {
    const property = fc.property(hostile, (target) => {
      const path = SharedPaths.parse(`/${target}`)
      if (!path) return
      for (const name of path.names) expect(name).not.toMatch(/^\.|^$|[/\\\0]/)
      expect(new URL(SharedPaths.locationOf(path), "http://own.onion/").origin).toBe("http://own.onion")
    })
    fc.assert(property, runs)
  })
})

it.each([
  [{}, [200, 0, 10]],
  [{ range: "bytes=2-4" }, [206, 2, 5]],
  [{ range: "bytes=0-0" }, [206, 0, 1]],
  [{ range: "bytes=7-" }, [206, 7, 10]],
  [{ range: `bytes=7-${"9".repeat(400)}` }, [206, 7, 10]],
  [{ range: "bytes=-3" }, [206, 7, 10]],
  [{ range: "bytes=-30" }, [206, 0, 10]],
  [{ range: "bytes=-0" }, [416]],
  [{ range: "bytes=10-" }, [416]],
  [{ range: "bytes=4-2" }, [200, 0, 10]],
  [{ range: "bytes=0-1,3-4" }, [200, 0, 10]],
  [{ range: "bytes=2-4", ifRange: '"now"' }, [206, 2, 5]],
  [{ range: "bytes=2-4", ifRange: '"before"' }, [200, 0, 10]],
  [{ ifNoneMatch: '"before", W/"now"' }, [304]],
  [{ ifNoneMatch: '"before"' }, [200, 0, 10]],
])("of ten bytes, %j selects %j", (asked: any, expected) => {
  expect(Object.values(select(asked, 10, '"now"'))).toEqual(expected)
})

it("a client's name is a file's name on every system", () => {
  const files = (...names: Array<string>) =>
    names.flatMap((name) => Either.getOrUndefined(ClientNames.fileFor(name)) ?? [])
  expect(files("alice", "Bob.auth", "c@d.org")).toEqual(["alice.auth", "Bob.auth", "c@d.org.auth"])
  const bad = ["", ".auth", "../a", "a/b", "a\\b", ".a", "-a", "a b", "a\n", "a:b", "é", "a".repeat(65)]
  expect(files(...bad, "NUL", "com1.x", "Effect-Tor-nobody")).toEqual([])
})
