/** Streams to onion services, and the keys that some of them ask for. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import type * as X25519 from "../../../protocol/crypto/X25519.ts"
import * as KeyText from "../../../protocol/onion/KeyText.ts"
import * as OnionAddress from "../../../protocol/onion/OnionAddress.ts"
import type { Core } from "../../client/Core.ts"
import type { Exits } from "../../client/Exits.ts"
import * as Retry from "../../client/Retry.ts"
import { InputError, OnionError, type TorError } from "../../errors.ts"
import * as Requests from "../circuits/Requests.ts"
import type { Rings } from "../circuits/Rings.ts"
import * as ServiceCache from "./ServiceCache.ts"

/** How long the service has to answer BEGIN before its circuit is taken for dead. */
const BEGIN_TIMEOUT = 30_000

/** Circuits that one stream may use up. A service that keeps closing them must not have us build without end. */
const MAX_CIRCUITS = 3

/** Private keys for services that admit only authorized clients. A key is X25519, in base32. */
export interface OnionClientKeys {
  /** Uses this key for the service from now on, in place of any other. It is kept in memory only. */
  readonly addOnionClientKey: (
    address: string,
    key: Redacted.Redacted,
  ) => Effect.Effect<void, InputError | OnionError>
  /** Forgets the key and what was learnt with it. Open streams go on. */
  readonly removeOnionClientKey: (address: string) => Effect.Effect<void, OnionError>
  /** Uses this key until the Scope closes, and then the one from before. */
  readonly useOnionClientKey: (
    address: string,
    key: Redacted.Redacted,
  ) => Effect.Effect<void, InputError | OnionError, Scope.Scope>
}

export interface OnionClient {
  readonly connect: Exits["connect"]
  /** Forgets the descriptors and circuits of the isolation keys that match. */
  readonly retire: Exits["retire"]
  readonly keys: OnionClientKeys
}

/** Reads an address that a user gave. */
export const parseAddress = (host: string): Either.Either<OnionAddress.OnionAddress, OnionError> =>
  Either.mapLeft(OnionAddress.parse(String(host)), (bad) => new OnionError(bad))

export const make = (core: Core, rings: Rings): Effect.Effect<OnionClient, never, Scope.Scope> =>
  Effect.map(ServiceCache.make(core, rings), (cache) => {
    const { directory, settings, world } = core
    /** For each service the keys that have been given and not taken back. The last one counts. */
    const keys = new Map<string, ReadonlyArray<X25519.KeyPair>>()

    const setKeys = (hostname: string, held: ReadonlyArray<X25519.KeyPair>): void => {
      if (held.length > 0) keys.set(hostname, held)
      else keys.delete(hostname)
      cache.forget((cached) => cached.hostname === hostname && cached.clientKey !== held.at(-1))
    }

    const parseKey = (address: string, text: Redacted.Redacted) =>
      Either.all({
        service: parseAddress(address),
        key: Either.mapLeft(
          KeyText.parsePrivateKey(world.suite, Redacted.isRedacted(text) ? text : Redacted.make("")),
          ({ message }) => new InputError({ message: `Could not use the client key: ${message}.` }),
        ),
      })

    const connect: OnionClient["connect"] = (host, port, { isolation, onRetry }, begun) =>
      Effect.gen(function* () {
        const address = yield* parseAddress(host.text)
        yield* directory.ready
        let cached: ServiceCache.CachedService | undefined
        let circuitsLost = 0
        let isLost = false

        const attempt = Effect.gen(function* () {
          const current = (cached = cache.get(address, isolation, keys.get(address.hostname)?.at(-1)))
          isLost = false
          const circuit = yield* cache.lease(current)
          // The service knows its own name, and subdomains are none of Tor's business.
          return yield* circuit
            .tunnel()
            .open({ _tag: "Begin", target: { host: "", port }, flags: undefined })
            .pipe(
              Effect.flatMap(({ connected, connection }) =>
                Effect.as(Effect.zipRight(begun(connection), connected), { connection, circuit }),
              ),
              Requests.answered(core, circuit, "The onion service", BEGIN_TIMEOUT),
              Effect.tapError((error) =>
                Effect.sync(() => {
                  if ((isLost = error._tag !== "StreamError")) cache.retire(current, circuit)
                }),
              ),
            )
        })
        const again = (error: TorError): boolean => {
          const isWorthIt =
            error.retryable && (isLost ? ++circuitsLost < MAX_CIRCUITS : error._tag === "LinkError")
          if (isWorthIt) onRetry(error)
          return isWorthIt
        }
        return yield* Retry.persist(
          world,
          { doing: "Connecting", timeout: settings.timeouts.connect, again },
          attempt,
        ).pipe(
          // If time ran out, the failure of the attempt that got furthest says more than a timeout.
          Effect.mapError((error) => {
            const furthest = cached?.pow.unsolved() ?? cached?.failure
            return error._tag === "TimeoutError" && furthest?._tag === "OnionError" ? furthest : error
          }),
        )
      })

    return {
      connect,
      retire: (matches) => cache.forget(({ isolation }) => matches(isolation)),
      keys: {
        addOnionClientKey: (address, text) =>
          Effect.map(
            Effect.suspend(() => parseKey(address, text)),
            ({ key, service }) => setKeys(service.hostname, [key]),
          ),
        removeOnionClientKey: (address) =>
          Effect.map(
            Effect.suspend(() => parseAddress(address)),
            ({ hostname }) => setKeys(hostname, []),
          ),
        useOnionClientKey: (address, text) =>
          Effect.gen(function* () {
            const {
              key,
              service: { hostname },
            } = yield* parseKey(address, text)
            const others = () => (keys.get(hostname) ?? []).filter((held) => held !== key)
            yield* Effect.acquireRelease(
              Effect.sync(() => setKeys(hostname, [...others(), key])),
              () => Effect.sync(() => setKeys(hostname, others())),
            )
          }),
      },
    }
  })
