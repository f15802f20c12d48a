/** A data directory as release 0.1.0 left it, on a private network that is long gone. Never regenerate it. */
import { Network, SocketError, TorClient } from "effect-tor"
import { layerCrypto, layerEntropy, layerHttp, layerStorage } from "effect-tor/node"
import { parseNetwork } from "effect-tor/spec"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import { cpSync, readdirSync, readFileSync, rmSync } from "node:fs"
import { join } from "node:path"
import { expect, it } from "vitest"
import { scratchFolder } from "../support/folders.ts"

const FIXTURE = "test/fixtures/stored/data-directory-1"
const FOLDER = "private-905a9c5c2de61718"
const WRITTEN = Date.parse("2026-12-20T04:58:00Z")

const thatDay: Clock.Clock = Object.assign(Object.create(Clock.make()), {
  unsafeCurrentTimeMillis: () => WRITTEN,
  currentTimeMillis: Effect.succeed(WRITTEN),
})

const down = () => Effect.fail(new SocketError({ reason: "unreachable", message: "There is no network." }))
const offline = Layer.succeed(Network, { dial: down, dialTls: down, listen: down, listenTls: down })

const copy = () => {
  const dir = scratchFolder()
  cpSync(FIXTURE, dir, { recursive: true })
  return dir
}

/** The nicknames that a client finds with no way to make a directory request. */
const relaysIn = (dir: string, bootstrap: number) => {
  const network = Either.getOrThrow(parseNetwork(readFileSync(join(dir, "network.torrc"), "utf8")))
  return TorClient.make({ network, timeouts: { bootstrap } }).pipe(
    Effect.flatMap((tor) => tor.relays()),
    Effect.map((relays) => relays.flatMap(({ nickname, ntorKey }) => (ntorKey ? [nickname] : [])).sort()),
    Effect.scoped,
    Effect.provide([offline, layerEntropy, layerCrypto, layerHttp, layerStorage(dir)]),
    Effect.withClock(thatDay),
    Effect.runPromise,
  )
}

const guardsIn = (dir: string) =>
  JSON.parse(readFileSync(join(dir, FOLDER, "guards.json"), "utf8")).samples.default.map(({ id }) => id)

it("a client becomes ready from the stored directory alone, and keeps the stored guards", async () => {
  const dir = copy()
  expect(await relaysIn(dir, 60_000)).toEqual(["a", "b", "c", "d", "e", "one"])
  expect(guardsIn(dir)).toEqual(guardsIn(FIXTURE))
  expect(readdirSync(join(dir, FOLDER))).toEqual(readdirSync(join(FIXTURE, FOLDER)))
})

it("without the stored directory, that client does not", async () => {
  const dir = copy()
  rmSync(join(dir, FOLDER, "directory-1"), { recursive: true })
  await expect(relaysIn(dir, 1000)).rejects.toThrow(/Could not get the consensus/)
})
