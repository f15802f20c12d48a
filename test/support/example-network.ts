/** A private network on loopback with one site, for programs that are written as a user's are. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as ManagedRuntime from "effect/ManagedRuntime"
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { afterAll, beforeAll, expect, onTestFinished } from "vitest"
import * as LocalNetwork from "../../src/cli/demo/LocalNetwork.ts"
import { Network } from "../../src/runtime/services/Network.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { formatNetwork } from "../../src/spec/Torrc.ts"
import { start } from "./cli.ts"
import { scratchFolder } from "./folders.ts"
import { loopbackServices } from "./loopback.ts"

/** It lasts as long as the calling suite. Programs run in `folder`, which gets its `network.torrc`. */
export const exampleNetwork = (folder: string) => {
  const torrc = join(folder, "network.torrc")
  let url = ""

  const network = Effect.gen(function* () {
    const answer = Bytes.fromUtf8("HTTP/1.1 200 OK\r\nContent-Length: 5\r\nConnection: close\r\n\r\nhello")
    const site = yield* (yield* Network).listen({ address: "127.0.0.1", port: 0 }, (socket) =>
      Effect.ignore(Effect.all([socket.read, socket.write(answer), socket.end])),
    )
    const { definition } = yield* LocalNetwork.start({
      authorities: ["one"],
      relays: ["a", "b", "c", "d", "e", "f"],
      site: { ...site, name: "example.test" },
      tap: () => {},
    })
    writeFileSync(torrc, formatNetwork(definition))
    url = `http://example.test:${site.port}/`
  })
  const runtime = ManagedRuntime.make(Layer.provide(Layer.scopedDiscard(network), loopbackServices))
  beforeAll(async () => void (await runtime.runtime()))
  afterAll(() => runtime.dispose())

  /** What a program prints, given the site's URL as its argument. It must end by itself, and well. */
  const printed = async (program: string, node = process.execPath) => {
    const guard = new URL("only-loopback.js", import.meta.url).href
    const env = { EFFECT_TOR_NETWORK: torrc, EFFECT_TOR_DATA_DIR: scratchFolder() }
    const { child, done } = start(node, ["--import", guard, program, url], { cwd: folder, env })
    onTestFinished(() => void child.kill())
    const { status, stderr, stdout } = await done
    expect(status, stderr).toBe(0)
    return stdout
  }
  return { printed }
}
