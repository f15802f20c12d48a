/** On Bun, Deno and the newest Node: each way in goes through Tor, or throws when it is made. */
import { copyFileSync, cpSync } from "node:fs"
import { basename, dirname, join } from "node:path"
import { afterAll, beforeAll, describe, expect, inject, it } from "vitest"
import { scratchFolder } from "../support/folders.ts"
import { describeIf, describeInstalled, userProject } from "./installed.ts"
import { DECOY_PORT, NAME, PORT } from "./runtimes/places.ts"
import { addPrograms, environment, runtimes } from "./runtimes/probes.ts"
import { canStage, openStage } from "./runtimes/staged.ts"

const BIN = "node_modules/effect-tor/dist/bin"
const NO_LEAKS = { direct: [], lookups: [], unrouted: 0 }

const PROXY_VARIABLES = {
  ...Object.fromEntries(
    ["http_proxy", "https_proxy", "all_proxy"]
      .flatMap((name) => [name, name.toUpperCase()])
      .map((name) => [name, `http://127.0.0.1:${DECOY_PORT}`]),
  ),
  NODE_USE_ENV_PROXY: "1",
}

/** For a name, the name with TLS, an address with TLS, an onion service, and a name that the exit does not know. */
const TOR = "exit, exit, exit, onion, refused"
const TOR_H2 = "exit, exit (h2), exit, onion, refused"
const THROWS = "InputError when made"

const waysOn = (runtime: string) => ({
  first: "exit",
  resolve: ["127.0.0.1"],
  fetch: TOR_H2,
  "fetch, of a Request": TOR_H2,
  "fetch, redirected": TOR_H2,
  connect: TOR,
  "Web Streams": TOR,
  "the Agents": runtime === "Bun" ? THROWS : TOR,
  "the Dispatcher in the global fetch": runtime === "Node" ? TOR_H2 : THROWS,
  "the proxy, by SOCKS": TOR,
  "the proxy, as http_proxy": TOR,
  "the proxy, by CONNECT": TOR,
})

describeInstalled("other runtimes", () =>
  describeIf(canStage, "ip, unshare and user namespaces", "in a network of their own", () => {
    const project = userProject()
    let stage: ReturnType<typeof openStage>
    beforeAll(() => {
      stage = openStage(project.folder)
      copyFileSync("test/fixtures/tls/origin.crt", join(project.folder, "origin.crt"))
      // A copy, since each runtime replaces the compiled code beside it.
      cpSync(dirname(inject("cli")), join(project.folder, BIN), {
        recursive: true,
        filter: (path) => !path.endsWith(".cache"),
      })
      return addPrograms(project.folder, "ways", "leaky", "primitives", "platform", "simulated")
    })
    afterAll(() => stage.close())

    /** The program must end by itself, and well. */
    const runWith =
      (runtime: Array<string>) =>
      async (args: Array<string>, variables = {}) => {
        const env = { ...environment(project.folder), ...variables }
        const { status, stderr, ...rest } = await stage.run({
          command: [...runtime, ...args],
          cwd: project.folder,
          env,
        })
        expect(status, stderr).toBe(0)
        return rest
      }
    let simulatedHere: Promise<unknown> | undefined

    describe.each(runtimes)("$name", ({ command, name }) => {
      const run = runWith(command)

      it("would be seen to leak", async () => {
        expect(await run(["leaky.js"])).toEqual({
          stdout: "direct\n",
          leaks: { direct: [PORT], lookups: ["asked.test", NAME], unrouted: 1 },
        })
        expect((await run(["leaky.js"], PROXY_VARIABLES)).leaks.direct).toEqual([DECOY_PORT])
      })

      it("leaks by no way, at a first start or with a cache and proxy variables", async () => {
        const dataDir = scratchFolder()
        for (const variables of [{}, PROXY_VARIABLES]) {
          const { leaks, stdout } = await run(["ways.js", stage.torrc, dataDir], variables)
          expect({ ways: JSON.parse(stdout), leaks }).toEqual({ ways: waysOn(name), leaks: NO_LEAKS })
        }
      })

      it("runs the command, which leaks nothing either", async () => {
        const fetch = [join(BIN, basename(inject("cli"))), "fetch", `http://${NAME}:${PORT}/`]
        const args = [...fetch, "--network", stage.torrc, "--data-dir", scratchFolder()]
        for (const variables of [{}, PROXY_VARIABLES])
          expect(await run(args, variables)).toEqual({ stdout: "exit", leaks: NO_LEAKS })
      })

      it("has primitives that agree with the noble suite, and reject what it does", async () => {
        const [noble, own] = JSON.parse((await run(["primitives.js"])).stdout)
        expect(own).toEqual(noble)
        expect(own).toMatchObject({ goodSignature: true, forgedSignatures: 0, zeroSecrets: 0 })
      })

      it("keeps the checks and limits of links, onion servers and transports", async () => {
        expect(JSON.parse((await run(["platform.js"])).stdout)).toEqual({
          // Deno offers no such suite.
          staticKey: expect.stringMatching(
            name === "Deno" ? /^tls: .*HANDSHAKE_FAILURE/ : /^tls: .*forward secrecy/,
          ),
          exporter: name === "Deno" ? expect.stringMatching(/^denied: .*Use Node or Bun/) : "agreed",
          unreadLink: { heldBack: true, whole: true },
          onionVisitor: { answers: 2, dropped: true, listening: false },
          onionSite: ["<http://own.onion/a 7 body>", "<http://own.onion/b 7 >"],
          stubbornTransport: "ended",
        })
      })

      it("simulates the same cells at the same times as the project's Node", async () => {
        const expected = await (simulatedHere ??= runWith([process.execPath])(["simulated.js"]))
        expect(expected).toEqual({
          stdout: expect.stringMatching(/^got 0\ngot 100000\ngot 1\n/),
          leaks: NO_LEAKS,
        })
        expect(await run(["simulated.js"])).toEqual(expected)
      })
    })
  }),
)
