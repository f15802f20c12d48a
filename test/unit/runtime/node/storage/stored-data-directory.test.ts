/** Data directories as release 0.1.0 left them, on private networks that are long gone. Never regenerate them. */
import { Network, SocketError, TorClient } from "effect-tor"
import { layerCrypto, layerEntropy, layerHttp, layerStorage } from "effect-tor/node"
import { parseNetwork } from "effect-tor/spec"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import { cpSync, readdirSync, readFileSync, rmSync } from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "vitest"
import { scratchFolder } from "../../../../support/folders.ts"

const SAMPLES = [
  {
    fixture: "test/fixtures/stored/data-directory-1",
    folder: "private-905a9c5c2de61718",
    written: Date.parse("2026-12-20T04:58:00Z"),
    relays: ["a", "b", "c", "d", "e", "one"],
  },
  {
    fixture: "test/fixtures/stored/data-directory-1-recent",
    folder: "private-37dd4f8d6378cdf7",
    written: Date.parse("2026-12-20T07:09:20Z"),
    relays: ["auth0", "auth1", "auth2", "exit0", "exit1", "exit2", "exit3", "exit4"],
  },
]

const stoppedAt = (time: number): Clock.Clock =>
  Object.assign(Object.create(Clock.make()), {
    unsafeCurrentTimeMillis: () => time,
    currentTimeMillis: Effect.succeed(time),
  })

const down = () => Effect.fail(new SocketError({ reason: "unreachable", message: "There is no network." }))
const offline = Layer.succeed(Network, { dial: down, dialTls: down, listen: down, listenTls: down })

const copy = (fixture: string) => {
  const dir = scratchFolder()
  cpSync(fixture, dir, { recursive: true })
  return dir
}

/** The nicknames that a client finds with no way to make a directory request. */
const relaysIn = (dir: string, time: number, bootstrap: number) => {
  const network = Either.getOrThrow(parseNetwork(readFileSync(join(dir, "network.torrc"), "utf8")))
  return TorClient.make({ network, timeouts: { bootstrap } }).pipe(
    Effect.flatMap((tor) => tor.relays()),
    Effect.map((relays) => relays.flatMap(({ nickname, ntorKey }) => (ntorKey ? [nickname] : [])).sort()),
    Effect.scoped,
    Effect.provide([offline, layerEntropy, layerCrypto, layerHttp, layerStorage(dir)]),
    Effect.withClock(stoppedAt(time)),
    Effect.runPromise,
  )
}

describe.each(SAMPLES)("$fixture", ({ fixture, folder, relays, written }) => {
  const guardsIn = (dir: string) =>
    JSON.parse(readFileSync(join(dir, folder, "guards.json"), "utf8")).samples.default.map(({ id }) => id)

  it("a client becomes ready from the stored directory alone, and keeps the stored guards", async () => {
    const dir = copy(fixture)
    expect(await relaysIn(dir, written, 60_000)).toEqual(relays)
    expect(guardsIn(dir)).toEqual(guardsIn(fixture))
    // It has tried to dial its guards, which takes a turn in that file.
    const names = [...readdirSync(join(fixture, folder)), "circuit-rates-1.json"]
    expect(readdirSync(join(dir, folder))).toEqual(names.sort())
  })

  it("without the stored directory, that client does not", async () => {
    const dir = copy(fixture)
    rmSync(join(dir, folder, "directory-1"), { recursive: true })
    await expect(relaysIn(dir, written, 1000)).rejects.toThrow(/Could not get the consensus/)
  })
})
