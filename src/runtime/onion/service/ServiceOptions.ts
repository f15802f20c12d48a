/** How an onion service is set up. */
import type * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import * as Ed25519 from "../../../protocol/crypto/Ed25519.ts"
import * as Descriptors from "../../../protocol/onion/Descriptors.ts"
import * as KeyText from "../../../protocol/onion/KeyText.ts"
import type { Rate } from "../../../protocol/onion/TokenBucket.ts"
import { MAX_STREAMS } from "../../../protocol/tunnel/StreamTable.ts"
import * as Address from "../../../spec/Address.ts"
import { unknownOption } from "../../../spec/Spelling.ts"
import { inRange } from "../../client/Options.ts"
import { InputError, type StorageError } from "../../errors.ts"
import type { Connection } from "../../io/Connection.ts"
import type { SocketAddress } from "../../services/Network.ts"
import type { World } from "../../services/World.ts"

/** All that a service knows of who is asking. */
export interface OnionVisit {
  readonly port: number
  /** Equal for streams that share a circuit, and so a client. It is the id in status events. */
  readonly circuit: number
}

/** Serves one stream. When it succeeds the stream is flushed and ended; when it fails, reset. */
export type OnionHandler = (
  connection: Connection,
  visit: OnionVisit,
) => Effect.Effect<unknown, unknown, Scope.Scope>

/** The limits of an onion service, and who may use it. */
export interface OnionSettings {
  /** X25519 public keys in base32. If given, only these clients can connect, and with an empty list none. */
  readonly authorizedClients?: ReadonlyArray<string> | undefined
  /** `true` admits anyone to a service whose folder was private, now and at later starts. */
  readonly public?: boolean | undefined
  /** From 1 to 20; 3 by default. */
  readonly introductionPoints?: number | undefined
  /** For each introduction point; 25 a second and 200 at once by default. If given, the points enforce it too. */
  readonly introductionRate?: Rate | undefined
  /** New streams on each circuit; 100 a second and 500 at once by default. */
  readonly streamRate?: Rate | undefined
  /** Open streams on each circuit; 500 by default. */
  readonly maxStreams?: number | undefined
  /** `false` returns at once, before the service can be reached. */
  readonly wait?: boolean | undefined
}

/** Where a service keeps its clients from one start to the next. `undefined` stands for anyone. */
export interface OnionAccess {
  /** The clients when it was opened. */
  readonly listed: ReadonlyArray<string> | undefined
  /** The clients now. */
  readonly load: Effect.Effect<ReadonlyArray<string> | undefined, InputError | StorageError>
  /** Fails with an `InputError` if what is kept there contradicts the change. */
  readonly save: (
    clients: ReadonlyArray<string> | undefined,
  ) => Effect.Effect<void, InputError | StorageError>
}

/** An onion service to host. */
export interface OnionServiceOptions extends OnionSettings {
  /** For each port, a handler, or where to forward: `{ address, port }`, `{ path }`, `"IP:PORT"` or `"unix:PATH"`. */
  readonly ports: Readonly<Record<number, OnionHandler | SocketAddress | string>>
  /** An `ED25519-V3:` blob, which fixes the address. By default the service gets a new one. */
  readonly key?: Redacted.Redacted | undefined
  /** It is set by reading a service's folder. */
  readonly access?: OnionAccess | undefined
}

/** The options, checked and with their defaults. */
export interface Settings {
  readonly identity: Ed25519.KeyPair
  readonly ports: ReadonlyMap<number, OnionHandler | SocketAddress>
  readonly authorizedClients: ReadonlyArray<Uint8Array> | undefined
  readonly access: OnionAccess | undefined
  /** Whether the options say who may connect, and do not leave that to `access`. */
  readonly namesClients: boolean
  readonly introductionPoints: number
  readonly introductionRate: Rate
  /** What the introduction points are asked to enforce. Asking sets a service apart, so by default nothing. */
  readonly relayedRate: Rate | undefined
  readonly streamRate: Rate
  readonly maxStreams: number
}

const MAX_RATE = 1_000_000

/** A misspelt `authorizedClients` would open a service to all. `address` comes along from a service's folder. */
const OPTIONS: ReadonlyArray<keyof OnionServiceOptions | "address"> = [
  "ports",
  "key",
  "address",
  "access",
  "authorizedClients",
  "public",
  "introductionPoints",
  "introductionRate",
  "streamRate",
  "maxStreams",
  "wait",
]

const invalid = (message: string): Either.Either<never, InputError> =>
  Either.left(new InputError({ message }))

/** Reads where to forward, as torrc's HiddenServicePort has it. A bare port is on 127.0.0.1. */
export const parseTarget = (text: string): SocketAddress | undefined => {
  if (/^unix:./.test(text)) return { path: text.slice("unix:".length) }
  const endpoint = Address.parse(text.replace(/^(?:localhost:)?(?=\d+$)/, "127.0.0.1:"))
  return endpoint?.port === 0 ? undefined : endpoint
}

const targetOf = (given: OnionServiceOptions["ports"][number]): OnionHandler | SocketAddress | undefined => {
  if (typeof given === "function") return given
  if (typeof given !== "object" || given === null) return parseTarget(String(given))
  return parseTarget(
    "path" in given ? `unix:${given.path}` : Address.format({ ...given, address: String(given.address) }),
  )
}

const resolvePorts = (
  ports: OnionServiceOptions["ports"] | undefined,
): Either.Either<Settings["ports"], InputError> =>
  Either.gen(function* () {
    const resolved = new Map<number, OnionHandler | SocketAddress>()
    for (const [name, given] of Object.entries(ports ?? {})) {
      const port = yield* inRange("An onion service's port", Number(name), 1, 65535)
      const target = targetOf(given)
      if (!target)
        return yield* invalid(
          `Port ${port} needs a handler, IP:PORT or unix:PATH. Host names are not looked up.`,
        )
      resolved.set(port, target)
    }
    return resolved.size > 0 ? resolved : yield* invalid("An onion service needs at least one port.")
  })

const resolveRate = (name: string, rate: Rate): Either.Either<Rate, InputError> =>
  Either.all({
    perSecond: inRange(`${name}.perSecond`, rate.perSecond, 1, MAX_RATE),
    burst: inRange(`${name}.burst`, rate.burst, rate.perSecond, MAX_RATE),
  })

/** Reads the keys of authorized clients. */
export const resolveClients = (
  { suite }: World,
  clients: ReadonlyArray<string> | undefined,
  introductionPoints: number,
): Either.Either<Settings["authorizedClients"], InputError> => {
  if (clients === undefined) return Either.right(undefined)
  if (!Array.isArray(clients)) return invalid("authorizedClients must be a list of public keys.")
  const most = Descriptors.maxClients(introductionPoints)
  if (clients.length > most)
    return invalid(`A descriptor has room for ${most} authorized clients, not ${clients.length}.`)
  return Either.all(
    clients.map((text, index) =>
      Either.orElse(KeyText.parsePublicKey(suite, String(text)), ({ message }) =>
        invalid(`Could not use the key of authorized client ${index + 1}: ${message}.`),
      ),
    ),
  )
}

/** Reads a service's key. */
export const resolveKey = (key: Redacted.Redacted): Either.Either<Ed25519.KeyPair, InputError> =>
  Either.orElse(KeyText.parseServiceKey(Redacted.isRedacted(key) ? key : Redacted.make("")), ({ message }) =>
    invalid(`Could not use the onion service's key: ${message}.`),
  )

/**
 * The clients that the caller names. A folder's own list does not count, even if it was spread into the
 * options.
 */
const namedClients = (
  options: OnionServiceOptions,
): Either.Either<ReadonlyArray<string> | undefined, InputError> => {
  const { access, authorizedClients, public: isPublic = false } = options
  const named = authorizedClients === access?.listed ? undefined : authorizedClients
  if (typeof isPublic !== "boolean") return invalid("public must be true or false.")
  return isPublic && named !== undefined
    ? invalid("An onion service takes public or authorizedClients, not both.")
    : Either.right(named)
}

export const resolve = (world: World, options: OnionServiceOptions): Either.Either<Settings, InputError> =>
  Either.gen(function* () {
    const unknown = unknownOption(options, OPTIONS)
    if (unknown) return yield* invalid(`An onion service ${unknown}.`)
    const { access, introductionPoints = 3, introductionRate, key } = options
    const clients = yield* namedClients(options)
    yield* inRange("introductionPoints", introductionPoints, 1, Descriptors.MAX_INTRODUCTION_POINTS)
    return {
      identity: key === undefined ? Ed25519.fromSeed(world.rng(32)) : yield* resolveKey(key),
      ports: yield* resolvePorts(options.ports),
      authorizedClients: yield* resolveClients(world, clients, introductionPoints),
      access,
      namesClients: clients !== undefined || options.public === true,
      introductionPoints,
      introductionRate: yield* resolveRate(
        "introductionRate",
        introductionRate ?? { perSecond: 25, burst: 200 },
      ),
      relayedRate: introductionRate,
      streamRate: yield* resolveRate("streamRate", options.streamRate ?? { perSecond: 100, burst: 500 }),
      maxStreams: yield* inRange("maxStreams", options.maxStreams ?? 500, 1, MAX_STREAMS),
    }
  })
