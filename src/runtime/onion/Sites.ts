/** What a client keeps for each service and isolation key: the descriptor, and a circuit that streams share. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import type * as X25519 from "../../protocol/crypto/X25519.ts"
import type { OnionAddress } from "../../protocol/onion/OnionAddress.ts"
import type { Built } from "../client/Builder.ts"
import type { Core } from "../client/Core.ts"
import { launch, type Launched } from "../client/Launch.ts"
import type { TorError } from "../errors.ts"
import * as Signal from "../Signal.ts"
import type { Rings } from "./Rings.ts"
import * as Search from "./Search.ts"

/** Beyond this many, the one that was used longest ago is forgotten. */
const MAX_SITES = 1024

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
export interface Site extends Search.Knowledge {
  readonly hostname: string
  readonly isolation: string | undefined
  /** The circuit for new streams, built or on its way. */
  shared: Shared | undefined
}

export interface Sites {
  readonly get: (
    address: OnionAddress,
    isolation: string | undefined,
    clientKey: X25519.KeyPair | undefined,
  ) => Site
  /** The site's circuit, for as long as the Scope lasts. Requests at the same time share one search. */
  readonly lease: (site: Site) => Effect.Effect<Built, TorError, Scope.Scope>
  /** Gives a circuit no further streams. */
  readonly retire: (site: Site, circuit: Built) => void
  /** Later requests start from nothing. Open streams go on. */
  readonly forget: (matches: (site: Site) => boolean) => void
}

export const make = (core: Core, rings: Rings): Effect.Effect<Sites, never, Scope.Scope> =>
  Effect.map(FiberSet.makeRuntime<never>(), (run) => {
    const { now } = core.world
    /** The most recently used last. */
    const sites = new Map<string, Site>()

    const forget: Sites["forget"] = (matches) => {
      for (const [key, site] of sites) {
        if (!matches(site)) continue
        sites.delete(key)
        site.shared = undefined
      }
    }

    const outlived = (site: Site, shared: Shared): Effect.Effect<void> =>
      Effect.gen(function* () {
        const idleFor = (): number => (shared.users > 0 ? 0 : Math.abs(now() - shared.lastUsed))
        while (idleFor() < (site.shared === shared ? IDLE_TIME : LINGER)) {
          yield* shared.unused.until(() => (shared.users === 0 ? Effect.void : undefined))
          yield* Effect.sleep(LINGER)
        }
        if (site.shared === shared) site.shared = undefined
      })

    const start = (site: Site): Shared => {
      const isCurrent = (): boolean => site.shared === shared
      const launched = launch(run, {
        // `shared` is set by then.
        build: () => Effect.zipRight(Effect.yieldNow(), Search.reach(core, rings, site)),
        onFailed: () => void (isCurrent() && (site.shared = undefined)),
        onBuilt: (circuit) => (
          (shared.circuit = circuit),
          Effect.raceFirst(circuit.closed, outlived(site, shared))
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

    const take = (site: Site): Shared => {
      const kept = site.shared?.circuit
      if (!site.shared || kept?.failure() || kept?.channel.isSilent()) site.shared = start(site)
      site.shared.users++
      return site.shared
    }

    const release = (site: Site, shared: Shared): Effect.Effect<void> => {
      shared.lastUsed = now()
      if (--shared.users > 0) return Effect.void
      if (shared.circuit) return Effect.sync(shared.unused.notify)
      // Nobody waits for the search any more.
      if (site.shared === shared) site.shared = undefined
      return Fiber.interruptFork(shared.fiber)
    }

    return {
      get: ({ hostname, identity }, isolation, clientKey) => {
        const key = JSON.stringify([hostname, isolation])
        const blank = { descriptor: undefined, failure: undefined, shared: undefined }
        const site = sites.get(key) ?? { hostname, identity, isolation, clientKey, ...blank }
        sites.delete(key)
        sites.set(key, site)
        const [oldest] = sites.values()
        if (sites.size > MAX_SITES) forget((other) => other === oldest)
        return site
      },
      lease: (site) =>
        Effect.acquireRelease(
          Effect.sync(() => take(site)),
          (shared) => release(site, shared),
        ).pipe(Effect.flatMap(({ built }) => built)),
      retire: (site, circuit) => {
        if (site.shared?.circuit === circuit) site.shared = undefined
      },
      forget,
    }
  })
