/** What a client keeps for each service and isolation key: the descriptor, and a circuit that streams share. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import type * as X25519 from "../../protocol/crypto/X25519.ts"
import type { OnionAddress } from "../../protocol/onion/OnionAddress.ts"
import type { Built } from "../client/Builder.ts"
import type { Core } from "../client/Core.ts"
import { ClosedError, type TorError } from "../errors.ts"
import * as Signal from "../Signal.ts"
import type { Rings } from "./Rings.ts"
import * as Search from "./Search.ts"

/** Beyond this many, the one that was used longest ago is forgotten. */
const MAX_SITES = 1024

/** How long a circuit without streams is kept. */
const IDLE_TIME = 600_000

/** How often that is looked at. A retired circuit stays this long, so that relays can send what they have queued. */
const LINGER = 30_000

interface Tunnel {
  readonly built: Deferred.Deferred<Built, TorError>
  readonly unused: Signal.Signal
  readonly fiber: Fiber.RuntimeFiber<unknown>
  circuit: Built | undefined
  users: number
  lastUsed: number
}

/** One service, as requests with one isolation key see it. */
export interface Site extends Search.Knowledge {
  readonly hostname: string
  readonly isolation: string | undefined
  /** The circuit for new streams, built or on its way. */
  tunnel: Tunnel | undefined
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
        site.tunnel = undefined
      }
    }

    const outlived = (site: Site, tunnel: Tunnel): Effect.Effect<void> =>
      Effect.gen(function* () {
        const idleFor = (): number => (tunnel.users > 0 ? 0 : Math.abs(now() - tunnel.lastUsed))
        while (idleFor() < (site.tunnel === tunnel ? IDLE_TIME : LINGER)) {
          yield* tunnel.unused.until(() => (tunnel.users === 0 ? Effect.void : undefined))
          yield* Effect.sleep(LINGER)
        }
        if (site.tunnel === tunnel) site.tunnel = undefined
      })

    const launch = (site: Site): Tunnel => {
      const built = Deferred.unsafeMake<Built, TorError>(FiberId.none)
      const life = Effect.gen(function* () {
        // `tunnel` is set by then.
        yield* Effect.yieldNow()
        const outcome = yield* Effect.exit(Search.reach(core, rings, site))
        if (outcome._tag === "Success") tunnel.circuit = outcome.value
        else if (site.tunnel === tunnel) site.tunnel = undefined
        yield* Deferred.done(built, outcome)
        if (tunnel.circuit) yield* Effect.raceFirst(tunnel.circuit.closed, outlived(site, tunnel))
      })
      const fiber = run(Effect.interruptible(Effect.scoped(life)))
      const tunnel: Tunnel = {
        built,
        fiber,
        unused: Signal.make(),
        circuit: undefined,
        users: 0,
        lastUsed: now(),
      }
      fiber.addObserver(() =>
        Deferred.unsafeDone(
          built,
          Effect.failSync(() => new ClosedError({ message: "The client is closed." })),
        ),
      )
      return tunnel
    }

    const take = (site: Site): Tunnel => {
      const kept = site.tunnel?.circuit
      if (!site.tunnel || kept?.failure() || kept?.channel.isSilent()) site.tunnel = launch(site)
      site.tunnel.users++
      return site.tunnel
    }

    const release = (site: Site, tunnel: Tunnel): Effect.Effect<void> => {
      tunnel.lastUsed = now()
      if (--tunnel.users > 0) return Effect.void
      if (tunnel.circuit) return Effect.sync(tunnel.unused.notify)
      // Nobody waits for the search any more.
      if (site.tunnel === tunnel) site.tunnel = undefined
      return Fiber.interruptFork(tunnel.fiber)
    }

    return {
      get: ({ hostname, identity }, isolation, clientKey) => {
        const key = JSON.stringify([hostname, isolation])
        const blank = { descriptor: undefined, failure: undefined, tunnel: undefined }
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
          (tunnel) => release(site, tunnel),
        ).pipe(Effect.flatMap(({ built }) => Deferred.await(built))),
      retire: (site, circuit) => {
        if (site.tunnel?.circuit === circuit) site.tunnel = undefined
      },
      forget,
    }
  })
