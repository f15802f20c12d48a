/** A client's onion services: those that it reaches, and those that it hosts. */
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import type * as Redacted from "effect/Redacted"
import * as Runtime from "effect/Runtime"
import * as Scope from "effect/Scope"
import * as KeyText from "../../protocol/onion/KeyText.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { Core } from "../client/Core.ts"
import { keptOnSuccess } from "../client/Retry.ts"
import { InputError, type TorError } from "../errors.ts"
import { Http } from "../services/Http.ts"
import { Network } from "../services/Network.ts"
import * as Anonymity from "./Anonymity.ts"
import * as Rings from "./circuits/Rings.ts"
import * as OnionClient from "./client/OnionClient.ts"
import * as DirectCircuits from "./service/DirectCircuits.ts"
import * as OnionService from "./service/OnionService.ts"
import * as ServiceOptions from "./service/ServiceOptions.ts"

/** A client's key for services that admit only some, in base32. The service is given the public half. */
export interface OnionClientKeyPair<Secret = Redacted.Redacted> {
  readonly publicKey: string
  readonly privateKey: Secret
}

/** What a client offers for onion services, beyond connecting to them. */
export interface OnionMethods extends OnionClient.OnionClientKeys {
  /** Hosts a service until the Scope closes. Unless `wait` is `false`, it returns once the service can be reached. */
  readonly hostOnion: (
    options: ServiceOptions.OnionServiceOptions,
  ) => Effect.Effect<OnionService.OnionService, TorError, Scope.Scope>
  /** Makes a new client key. */
  readonly generateOnionClientKey: Effect.Effect<OnionClientKeyPair>
}

export interface Onions extends Pick<OnionClient.OnionClient, "connect" | "retire"> {
  readonly methods: OnionMethods
  /** Comes before each request. It fails on a client that has hosted a single onion service. */
  readonly anonymously: Effect.Effect<void, InputError>
}

export const make = (core: Core): Effect.Effect<Onions, never, Http | Network | Scope.Scope> =>
  Effect.gen(function* () {
    const { world } = core
    const fork = Runtime.runFork(yield* Effect.runtime<never>())
    const parts = { core, fork, rings: Rings.make(world), network: yield* Network }
    const { serveSite } = yield* Http
    const { keys, ...client } = yield* OnionClient.make(core, parts.rings)
    // A Scope of its own, so that services close before the parts of the client that they use.
    const services = yield* Effect.scopeWith((scope) => Scope.fork(scope, ExecutionStrategy.sequential))
    const hosted = new Set<string>()
    const anonymity = Anonymity.make()
    const direct = DirectCircuits.make(core)

    const startNonAnonymous = (settings: ServiceOptions.Settings) =>
      Effect.gen(function* () {
        if (core.settings.bridges.length > 0)
          return yield* new InputError({
            message: "A single onion service dials relays itself, which a client with bridges must not do.",
          })
        yield* anonymity.giveUp
        yield* Effect.logWarning("This is a single onion service: anyone can find out where it runs.")
        return yield* OnionService.make({ ...parts, direct }, settings)
      })

    const start = (settings: ServiceOptions.Settings) =>
      Effect.gen(function* () {
        const identity = Bytes.toHex(settings.identity.publicKey)
        // Each would replace the other's descriptors.
        if (hosted.has(identity))
          return yield* new InputError({ message: "This client already hosts that onion service." })
        yield* Effect.acquireRelease(
          Effect.sync(() => hosted.add(identity)),
          () => Effect.sync(() => hosted.delete(identity)),
        )
        if (settings.isNonAnonymous) return yield* startNonAnonymous(settings)
        yield* anonymity.keep
        yield* core.builder.hosting
        return yield* OnionService.make(parts, settings)
      })

    const hostOnion: OnionMethods["hostOnion"] = (options) =>
      Effect.gen(function* () {
        const settings = yield* ServiceOptions.resolve(world, options, serveSite)
        const scope = yield* Effect.acquireRelease(
          Scope.fork(services, ExecutionStrategy.sequential),
          (own) => Scope.close(own, Exit.void),
        )
        const service = yield* Scope.extend(start(settings), scope)
        if (options.wait !== false) yield* service.reachable
        return service
      }).pipe(keptOnSuccess)

    const generateOnionClientKey = Effect.sync(() => KeyText.clientKeyPair(world.suite, world.rng(32)))

    return { ...client, anonymously: anonymity.keep, methods: { ...keys, hostOnion, generateOnionClientKey } }
  })
