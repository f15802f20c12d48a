import { describe, expect, it } from "vitest"
import { onPath } from "../interop/network/system.ts"
import { binary } from "./installed.ts"
import { BLOCKED, describeOnIsland, nodes, result, throughTor } from "./island/index.ts"

const LOOKUP = "lookup origin.test"
const hasTor = onPath("tor") !== undefined && onPath("obfs4proxy") !== undefined
if (!hasTor) console.warn("Without tor and obfs4proxy on PATH, a block is not tested with them.")

describeOnIsland("blockDirectConnections", (island) => {
  describe.each(nodes)("on $name", (node) => {
    it("stops each way out that is otherwise open, before anything is sent or looked up", async () => {
      const open = Object.entries(await island.report(node, ["ways-out.js"]))
      expect(open.length).toBeGreaterThan(35)
      expect(open.filter(([, { seen }]) => seen.length === 0)).toEqual([])
      // A WebSocket never tells why it failed.
      const stopped = open.map(([way]) => [way, result(way === "WebSocket" ? "failed" : BLOCKED)])
      expect(await island.report(node, ["ways-out.js", "blocked"])).toEqual(Object.fromEntries(stopped))
    })

    it("lets through our own sockets, what is allowed and what it cannot cover, and no more", async () => {
      const connected = result("connected", "direct")
      expect(await island.report(node, ["under-a-block.js", hasTor ? "tor" : ""])).toEqual({
        "a connection that was open": result("hello, direct", "direct"),
        "a child process": result("ended", "direct", LOOKUP),
        "a worker": result("ended", "direct", LOOKUP),
        "a worker with a block of its own": result(BLOCKED),
        "a native binding": result(0, "direct"),

        fetch: throughTor,
        "an Agent": throughTor,
        "a look-up at the exit": result(["127.0.0.2"]),
        "a bridge": throughTor,
        "the proxy": throughTor,
        "the proxy as localhost": throughTor,
        "the port of a proxy that has closed": result(BLOCKED),
        "an onion service's backends": result(["hello, backend", "hello, backend"]),
        "the program, to a relay": result(BLOCKED),
        "the program, inside one of our dials": result([BLOCKED, BLOCKED]),
        ...(hasTor && { "a transport": throughTor, "a controller": result("0.") }),

        "the error": result({
          isTorError: true,
          _tag: "BlockedError",
          origin: "local",
          retryable: false,
          message: expect.stringMatching(/^[ -~]+ a connection to "a[ -~]+\.test:24443"[ -~]+$/),
        }),
        "a datagram with no callback": result(BLOCKED),

        "an allowed port": connected,
        "an allowed port as localhost": connected,
        "an allowed port by another name": result(BLOCKED),
        "localhost, if only another of its addresses is allowed": result(expect.stringMatching(/^E[A-Z]+$/)),
        "another port": result(BLOCKED),
        "an allowed address": connected,
        "an allowed path": result("connected", "unix"),
        "an allowed datagram": result(1, "datagram"),
        "what only one of two blocks allows": result(BLOCKED),
        "after the last block is lifted": result("connected", "direct", LOOKUP),
        "a look-up after that": result("127.0.0.1", LOOKUP),
      })
    })
  })

  it.each([
    ["on Bun", [binary("bun"), "no-block.js"], "Bun and Deno"],
    ["on Deno", [binary("deno"), "run", "--allow-all", "no-block.js"], "Bun and Deno"],
    [
      "under --permission",
      [binary("node"), "--permission", "--allow-fs-read=*", "no-block.js"],
      "--permission",
    ],
    ["if a look-up gets past it", [process.execPath, "no-block.js", "cache"], "replaced node:dns"],
  ])("throws %s", async (_, command, why) => {
    const printed = await island.run(nodes[0], command, { DENO_NO_UPDATE_CHECK: "1", DO_NOT_TRACK: "1" })
    expect(printed).toMatch(/^InputError: Direct connections cannot be blocked: /)
    expect(printed).toContain(why)
  })
})
