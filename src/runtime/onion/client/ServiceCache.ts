/** What a client keeps for each service and isolation key: the descriptor, and a circuit that streams share. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import type * as X25519 from "../../../protocol/crypto/X25519.ts"
import type { OnionAddress } from "../../../protocol/onion/OnionAddress.ts"
import type { Built } from "../../client/Builder.ts"
import type { Core } from "../../client/Core.ts"
import { launch, type Launched } from "../../client/Launch.ts"
import type { TorError } from "../../errors.ts"
import * as Signal from "../../io/Signal.ts"
import type { Rings } from "../circuits/Rings.ts"
import * as OnionConnect from "./OnionConnect.ts"

/** Beyond this many, the one that was used longest ago is forgotten. */
const MAX_ENTRIES = 1024

/** How long a circuit without streams is kept. */
const IDLE_TIME = 600_000

/** How often that is looked at. A retired circuit stays this long, so that relays can send what they have queued. */
const LINGER = 30_000

/** A rendezvous circuit and its use. */
interface Shared extends Launched<Built> {
  readonly unused: Signal.Signal
  circuit: Built | undefined
  users: number
  lastUsed: number
}

/** One service, as requests with one isolation key see it. */
export interface Entry extends OnionConnect.Knowledge {
  readonly hostname: string
  readonly isolation: string | undefined
  /** The circuit for new streams, built or on its way. */
  shared: Shared | undefined
}

export interface ServiceCache {
  readonly get: (
    address: OnionAddress,
    isolation: string | undefined,
    clientKey: X25519.KeyPair | undefined,
  ) => Entry
  /** The entry's circuit, for as long as the Scope lasts. Requests at the same time share one search. */
  readonly lease: (entry: Entry) => Effect.Effect<Built, TorError, Scope.Scope>
  /** Gives a circuit no further streams. */
  readonly retire: (entry: Entry, circuit: Built) => void
  /** Later requests start from nothing. Open streams go on. */
  readonly forget: (matches: (entry: Entry) => boolean) => void
}

export const make = (core: Core, rings: Rings): Effect.Effect<ServiceCache, never, Scope.Scope> =>
  Effect.map(FiberSet.makeRuntime<never>(), (run) => {
    const { now } = core.world
    /** The most recently used last. */
    const entries = new Map<string, Entry>()

    const forget: ServiceCache["forget"] = (matches) => {
      for (const [key, entry] of entries) {
        if (!matches(entry)) continue
        entries.delete(key)
        entry.shared = undefined
      }
    }

    const outlived = (entry: Entry, shared: Shared): Effect.Effect<void> =>
      Effect.gen(function* () {
        const idleFor = (): number => (shared.users > 0 ? 0 : Math.abs(now() - shared.lastUsed))
        while (idleFor() < (entry.shared === shared ? IDLE_TIME : LINGER)) {
          yield* shared.unused.until(() => (shared.users === 0 ? Effect.void : undefined))
          yield* Effect.sleep(LINGER)
        }
        if (entry.shared === shared) entry.shared = undefined
      })

    const start = (entry: Entry): Shared => {
      const isCurrent = (): boolean => entry.shared === shared
      const launched = launch(run, {
        // `shared` is set by then.
        build: () => Effect.zipRight(Effect.yieldNow(), OnionConnect.reach(core, rings, entry)),
        onFailed: () => void (isCurrent() && (entry.shared = undefined)),
        onBuilt: (circuit) => (
          (shared.circuit = circuit),
          Effect.raceFirst(circuit.closed, outlived(entry, shared))
        ),
      })
      const shared: Shared = {
        ...launched,
        unused: Signal.make(),
        circuit: undefined,
        users: 0,
        lastUsed: now(),
      }
      return shared
    }

    const take = (entry: Entry): Shared => {
      const kept = entry.shared?.circuit
      if (!entry.shared || kept?.failure() || kept?.channel.isSilent()) entry.shared = start(entry)
      entry.shared.users++
      return entry.shared
    }

    const release = (entry: Entry, shared: Shared): Effect.Effect<void> => {
      shared.lastUsed = now()
      if (--shared.users > 0) return Effect.void
      if (shared.circuit) return Effect.sync(shared.unused.notify)
      // Nobody waits for the search any more.
      if (entry.shared === shared) entry.shared = undefined
      return Fiber.interruptFork(shared.fiber)
    }

    return {
      get: ({ hostname, identity }, isolation, clientKey) => {
        const key = JSON.stringify([hostname, isolation])
        const blank = { descriptor: undefined, failure: undefined, shared: undefined }
        const entry = entries.get(key) ?? { hostname, identity, isolation, clientKey, ...blank }
        entries.delete(key)
        entries.set(key, entry)
        const [oldest] = entries.values()
        if (entries.size > MAX_ENTRIES) forget((other) => other === oldest)
        return entry
      },
      lease: (entry) =>
        Effect.acquireRelease(
          Effect.sync(() => take(entry)),
          (shared) => release(entry, shared),
        ).pipe(Effect.flatMap(({ built }) => built)),
      retire: (entry, circuit) => {
        if (entry.shared?.circuit === circuit) entry.shared = undefined
      },
      forget,
    }
  })
