/** The programs of docs/recipes.md as they stand there, and each trap that the page names. */
import { transformSync } from "esbuild"
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "vitest"
import { onPath } from "../interop/network/system.ts"
import { recipes } from "../support/docs.ts"
import { describeIf } from "./installed.ts"
import { BLOCKED, describeOnIsland, type Node, nodes, result, throughTor } from "./island/index.ts"

const SITE = "origin.test:24443"
const LOOKUP = "lookup origin.test"
const direct = result("hello, direct", "direct", LOOKUP)
const directAfterRedirect = result("hello, direct", "direct", LOOKUP, "tor")
const bothThroughTor = result(["hello, tor", "hello, tor"], "tor")
const wrongScheme = result("ERR_INVALID_PROTOCOL", "tor")

const decoy = "http://127.0.0.1:24443"
const PROXIES = { http_proxy: decoy, https_proxy: decoy, all_proxy: decoy, NODE_USE_ENV_PROXY: "1" }

const recipeFor = (heading: string) => recipes.find((recipe) => recipe.heading === heading)!.code

/** What happens without a block. Node 20 goes with got 14 and undici 7, and the newest with got 16 and undici 8. */
const traps = (node: Node) => {
  const isNewest = node === nodes[1]
  const major = isNewest ? Infinity : Number.parseInt(process.versions.node)
  return {
    "axios: a redirect with both Agents": throughTor,
    "axios: a redirect with one Agent": directAfterRedirect,
    "axios: https_proxy": result("ERR_BAD_REQUEST", "direct"),
    // The exit refuses the proxy's address.
    "axios: http_proxy": result("ECONNREFUSED"),
    "axios: proxy variables with proxy: false": throughTor,
    "axios: the fetch adapter": direct,
    "axios: the fetch adapter with our fetch": throughTor,
    "axios: httpVersion 2": direct,

    "got: a redirect with both Agents": throughTor,
    "got: a redirect with one Agent": directAfterRedirect,
    "got: http2": isNewest ? throughTor : direct,
    "got: dnsCache": throughTor,
    "got: proxy variables": throughTor,
    "got: no retry": result("ECONNRESET", "tor"),
    "got: a retry": throughTor,

    "node-fetch: a redirect with a function": throughTor,
    "node-fetch: a redirect with one Agent": wrongScheme,
    "node-fetch: a dispatcher": direct,
    "fetch: an Agent": direct,

    "ws: both schemes": bothThroughTor,
    "ws: a redirect to the other scheme": wrongScheme,
    ...(major >= 22 && {
      "WebSocket: an Agent": direct,
      "WebSocket: a dispatcher": throughTor,
      "WebSocket: the global dispatcher": throughTor,
    }),

    "undici: fetch": throughTor,
    "undici: request": throughTor,
    "undici: WebSocket": throughTor,
    "undici: the global dispatcher": bothThroughTor,
    "undici: a Client of its own": direct,
    "undici: an Agent of its own": direct,
    "undici: the redirect interceptor": throughTor,
    "undici: the dns interceptor": result("ECONNREFUSED", LOOKUP),
    "fetch: a dispatcher in a Request": throughTor,
    "fetch: a dispatcher in a cloned Request": isNewest
      ? throughTor
      : major === 20
        ? direct
        : expect.anything(),
  }
}

describeOnIsland("docs/recipes.md", (island) => {
  /** Runs a recipe with proxy variables that lead to a decoy. */
  const follow = async (node: Node, heading: string, url: string) => {
    const { code } = transformSync(recipeFor(heading), { loader: "ts" })
    writeFileSync(join(island.folderOf(node), "recipe.js"), code)
    await island.seen()
    const printed = await island.run(node, [node.program, "recipe.js", url], PROXIES)
    return result(printed.trim(), ...(await island.seen()))
  }

  it("has no recipe that is not run here", () => {
    const headings = recipes.map(({ heading }) => heading).join()
    expect(headings).toBe("Blocking direct connections,axios,got,node-fetch,ws,undici,Playwright")
  })

  describe.each(nodes)("on $name", (node) => {
    it("the block lets only Tor through", async () => {
      const followed = await follow(node, "Blocking direct connections", `https://${SITE}/`)
      expect(followed).toEqual(result(`hello, tor\n${BLOCKED}`, "tor"))
    })

    it.each(["axios", "got", "node-fetch", "undici"])("%s follows a redirect to https", async (heading) => {
      expect(await follow(node, heading, `http://${SITE}/redirect?to=https://${SITE}/`)).toEqual(throughTor)
    })

    it("ws gets a message", async () => {
      expect(await follow(node, "ws", `wss://${SITE}/`)).toEqual(throughTor)
    })

    it("each trap is real, and a block stops those that leak and nothing else", async () => {
      const open = await island.report(node, ["libraries.js"])
      expect(open).toEqual(traps(node))

      const stopped = Object.entries(open).map(([name, { outcome, seen }]) => {
        const harmless = seen.filter((it) => it === "tor")
        // A WebSocket never tells why it failed.
        const error = name.startsWith("WebSocket") ? expect.not.stringContaining("hello") : BLOCKED
        return [name, result(harmless.length === seen.length ? outcome : error, ...harmless)]
      })
      expect(await island.report(node, ["libraries.js", "blocked"])).toEqual(Object.fromEntries(stopped))
    })
  })

  describeIf(onPath("chromium") !== undefined, "chromium on PATH", "Playwright", () => {
    it("loads a page", async () => {
      expect(await follow(nodes[1], "Playwright", `http://${SITE}/`)).toEqual(throughTor)
    })

    it("has the traps that the page names, and none with the recipe's flags", async () => {
      const flags = recipeFor("Playwright").match(/(?<=")--[^"]+/g)!
      const leaked = (outcome: unknown, sighting: string) => ({
        outcome,
        seen: expect.arrayContaining([sighting]),
      })
      // A browser makes requests of its own, at any time.
      const safe = (outcome: unknown) => ({ outcome, seen: expect.toBeOneOf([[], ["tor"]]) })
      expect(await island.report(nodes[0], ["browser.js", ...flags])).toEqual({
        "credentials for HTTP": safe(true),
        "a proxy for each context": safe(false),
        "the recipe: a page with hints": safe(expect.stringContaining("dns-prefetch")),
        "the recipe: STUN": safe("none"),
        "the recipe: TURN": safe("none"),
        "the recipe: QUIC": safe(true),
        "the recipe: page.request under a block": safe("hello, tor"),
        "the recipe: loopback": safe("net::ERR_SOCKS_CONNECTION_FAILED"),
        "credentials for SOCKS": safe(
          expect.stringContaining("does not support socks5 proxy authentication"),
        ),

        "no rules for the resolver: TURN": leaked("none", "lookup turn.invalid"),
        "the forced policy: STUN": leaked("127.0.0.9", "datagram"),
        "the flag: page.request under a block": expect.objectContaining({ outcome: true }),
        "the flag: page.request": leaked("hello, direct", LOOKUP),
        "the flag: loopback under a block": leaked("hello, direct", "direct"),
        "a proxy on one context: another": leaked(["hello, tor", "hello, direct"], LOOKUP),
        "no proxy: a page with hints": leaked("seen", "lookup prefetch.test"),
        "no proxy: QUIC": leaked("seen", "datagram"),
      })
    })
  })
})
