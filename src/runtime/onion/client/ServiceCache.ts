/** What a client keeps for each service and isolation key: the descriptor, and a circuit that streams share. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import type * as X25519 from "../../../protocol/crypto/X25519.ts"
import type { OnionAddress } from "../../../protocol/onion/OnionAddress.ts"
import type { Built } from "../../client/Built.ts"
import type { Core } from "../../client/Core.ts"
import { launch, type Launched } from "../../client/Launch.ts"
import type { TorError } from "../../errors.ts"
import * as Signal from "../../io/Signal.ts"
import * as Solver from "../../services/Solver.ts"
import type { Rings } from "../circuits/Rings.ts"
import * as KeptCircuits from "../circuits/KeptCircuits.ts"
import * as OnionConnect from "./OnionConnect.ts"
import * as PowClient from "./PowClient.ts"

/** Beyond this many, the one that was used longest ago is forgotten. */
const MAX_SERVICES = 1024

/** How long a circuit without streams is kept. */
const IDLE_TIME = 600_000

/** How often that is looked at. A retired circuit stays this long, so that relays can send what they have queued. */
const LINGER = 30_000

/** A rendezvous circuit and its use. */
interface SharedCircuit extends Launched<Built> {
  readonly unused: Signal.Signal
  circuit: Built | undefined
  users: number
  lastUsed: number
}

/** One service, as requests with one isolation key see it. */
export interface CachedService extends OnionConnect.KnownService {
  readonly hostname: string
  readonly isolation: string | undefined
  /** The circuit for new streams, built or on its way. */
  shared: SharedCircuit | undefined
}

export interface ServiceCache {
  readonly get: (
    address: OnionAddress,
    isolation: string | undefined,
    clientKey: X25519.KeyPair | undefined,
  ) => CachedService
  /**
   * The service's circuit, for as long as the Scope lasts. Requests at the same time wait for the same one.
   */
  readonly lease: (service: CachedService) => Effect.Effect<Built, TorError, Scope.Scope>
  /** Gives a circuit no further streams. */
  readonly retire: (service: CachedService, circuit: Built) => void
  /** Later requests start from nothing. Open streams go on. */
  readonly forget: (matches: (service: CachedService) => boolean) => void
}

export const make = (core: Core, rings: Rings): Effect.Effect<ServiceCache, never, Scope.Scope> =>
  Effect.gen(function* () {
    const kept = yield* KeptCircuits.make<CachedService>()
    const run = yield* FiberSet.makeRuntime<never>()
    const solver = yield* Solver.current
    const { now } = core.world
    /** The most recently used last. */
    const services = new Map<string, CachedService>()

    const forget: ServiceCache["forget"] = (matches) => {
      kept.close(matches)
      for (const [key, service] of services) {
        if (!matches(service)) continue
        services.delete(key)
        service.shared = undefined
      }
    }

    const untilIdle = (service: CachedService, shared: SharedCircuit): Effect.Effect<void> =>
      Effect.gen(function* () {
        const idleFor = (): number => (shared.users > 0 ? 0 : Math.abs(now() - shared.lastUsed))
        while (idleFor() < (service.shared === shared ? IDLE_TIME : LINGER)) {
          yield* shared.unused.until(() => (shared.users === 0 ? Effect.void : undefined))
          yield* Effect.sleep(LINGER)
        }
        if (service.shared === shared) service.shared = undefined
      })

    const start = (service: CachedService): SharedCircuit => {
      const isCurrent = (): boolean => service.shared === shared
      const launched = launch(run, {
        // Yield first, so that `shared` is set before any callback runs.
        build: () =>
          Effect.zipRight(
            Effect.yieldNow(),
            OnionConnect.reach(core, rings, service, kept.keeperFor(service)),
          ),
        onFailed: () => void (isCurrent() && (service.shared = undefined)),
        onBuilt: (circuit) => (
          (shared.circuit = circuit),
          Effect.raceFirst(circuit.closed, untilIdle(service, shared))
        ),
      })
      const shared: SharedCircuit = {
        ...launched,
        unused: Signal.make(),
        circuit: undefined,
        users: 0,
        lastUsed: now(),
      }
      return shared
    }

    const take = (service: CachedService): SharedCircuit => {
      const circuit = service.shared?.circuit
      if (!service.shared || circuit?.failure() || circuit?.channel.isSilent())
        service.shared = start(service)
      service.shared.users++
      return service.shared
    }

    const release = (service: CachedService, shared: SharedCircuit): Effect.Effect<void> => {
      shared.lastUsed = now()
      if (--shared.users > 0) return Effect.void
      if (shared.circuit) return Effect.sync(shared.unused.notify)
      // No request waits for this circuit any more, so stop building it.
      if (service.shared === shared) service.shared = undefined
      return Fiber.interruptFork(shared.fiber)
    }

    return {
      get: ({ hostname, identity }, isolation, clientKey) => {
        const key = JSON.stringify([hostname, isolation])
        const service = services.get(key) ?? {
          ...OnionConnect.unknown(identity, clientKey, PowClient.make(core, solver, hostname)),
          hostname,
          isolation,
          shared: undefined,
        }
        services.delete(key)
        services.set(key, service)
        const [oldest] = services.values()
        if (services.size > MAX_SERVICES) forget((other) => other === oldest)
        return service
      },
      lease: (service) =>
        Effect.acquireRelease(
          Effect.sync(() => take(service)),
          (shared) => release(service, shared),
        ).pipe(Effect.flatMap(({ built }) => built)),
      retire: (service, circuit) => {
        if (service.shared?.circuit === circuit) service.shared = undefined
      },
      forget,
    }
  })
