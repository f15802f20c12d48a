/** How an onion service is set up. */
import type * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import * as Ed25519 from "../../../protocol/crypto/Ed25519.ts"
import * as Descriptors from "../../../protocol/onion/Descriptors.ts"
import * as KeyText from "../../../protocol/onion/KeyText.ts"
import * as OnionAddress from "../../../protocol/onion/OnionAddress.ts"
import { MAX_FRONTENDS } from "../../../protocol/onion/Onionbalance.ts"
import type { Rate } from "../../../protocol/onion/TokenBucket.ts"
import { MAX_STREAMS } from "../../../protocol/tunnel/StreamTable.ts"
import * as Bytes from "../../../spec/Bytes.ts"
import { unknownOption } from "../../../spec/Spelling.ts"
import { asTexts, inRange, invalid } from "../../client/Options.ts"
import type { InputError, StorageError } from "../../errors.ts"
import type { ServeSite } from "../../io/Visit.ts"
import type { World } from "../../services/World.ts"
import * as Ports from "./Ports.ts"
import * as PowOptions from "./PowOptions.ts"

/** The limits of an onion service, and who may use it. */
export interface OnionSettings {
  /** X25519 public keys in base32. If given, only these clients can connect, and with an empty list none. */
  readonly authorizedClients?: ReadonlyArray<string> | undefined
  /** `true` admits anyone to a service whose folder was private, now and at later starts. */
  readonly public?: boolean | undefined
  /** For each time period, from 1 to 20; 3 by default. */
  readonly introductionPoints?: number | undefined
  /**
   * For each introduction point; by default 25 a second and 200 at once, or 250 and 1,000 with `pow`. If given,
   * the points enforce it too.
   */
  readonly introductionRate?: Rate | undefined
  /** New streams on each circuit; 100 a second and 500 at once by default. */
  readonly streamRate?: Rate | undefined
  /** Open streams on each circuit; 500 by default. */
  readonly maxStreams?: number | undefined
  /** Asks visitors for proof of work under load, and serves those first who do most. */
  readonly pow?: boolean | PowOptions.OnionPowOptions | undefined
  /**
   * `true` makes it a single onion service, which is quicker and shows anyone where it runs. Its client can
   * then do nothing anonymous, and its folder can never serve an anonymous service.
   */
  readonly dangerouslyNonAnonymous?: boolean | undefined
  /** The addresses that Onionbalance publishes this service's introduction points under; 16 at most. */
  readonly onionbalanceFrontends?: ReadonlyArray<string> | undefined
  /** `false` returns at once, before the service can be reached. */
  readonly wait?: boolean | undefined
}

/** Where a service keeps its clients from one start to the next. `undefined` stands for anyone. */
export interface OnionAccess {
  /** The clients when it was opened. */
  readonly listed: ReadonlyArray<string> | undefined
  /** `true` if the key kept there is a single onion service's. A service must be of the same kind. */
  readonly isNonAnonymous?: boolean | undefined
  /** The clients now. */
  readonly load: Effect.Effect<ReadonlyArray<string> | undefined, InputError | StorageError>
  /** Fails with an `InputError` if what is kept there contradicts the change. */
  readonly save: (
    clients: ReadonlyArray<string> | undefined,
  ) => Effect.Effect<void, InputError | StorageError>
}

/** An onion service to host. */
export interface OnionServiceOptions extends OnionSettings {
  /** For each port, a handler, `{ http: listener }`, `{ fetch: handler }`, or where to forward: `{ address, port }`, `{ path }`, `"IP:PORT"` or `"unix:PATH"`. */
  readonly ports: Ports.Given
  /** An `ED25519-V3:` blob, which fixes the address. By default the service gets a new one. */
  readonly key?: Redacted.Redacted | undefined
  /** It is set by reading a service's folder. */
  readonly access?: OnionAccess | undefined
}

/** The options, checked and with their defaults. */
export interface Settings {
  readonly identity: Ed25519.KeyPair
  readonly ports: Ports.Ports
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
  /** The queue's rate, if the service takes proof of work. */
  readonly pow: Rate | undefined
  readonly isNonAnonymous: boolean
  /** The identity keys of the Onionbalance frontends. */
  readonly frontends: ReadonlyArray<Uint8Array>
}

const MAX_RATE = 1_000_000
const INTRODUCTION_RATE: Rate = { perSecond: 25, burst: 200 }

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
  "pow",
  "dangerouslyNonAnonymous",
  "onionbalanceFrontends",
  "wait",
]

const resolveRate = (name: string, rate: Rate): Either.Either<Rate, InputError> =>
  Either.all({
    perSecond: inRange(`${name}.perSecond`, rate.perSecond, 1, MAX_RATE),
    burst: inRange(`${name}.burst`, rate.burst, rate.perSecond, MAX_RATE),
  })

/** Reads the keys of authorized clients. */
export const resolveClients = (
  { suite }: World,
  clients: ReadonlyArray<string> | undefined,
  { frontends, introductionPoints }: Pick<Settings, "frontends" | "introductionPoints">,
): Either.Either<Settings["authorizedClients"], InputError> => {
  if (clients === undefined) return Either.right(undefined)
  if (!Array.isArray(clients)) return invalid("authorizedClients must be a list of public keys.")
  if (frontends.length > 0)
    return invalid(
      "An Onionbalance instance cannot have authorized clients: Onionbalance cannot read its descriptor, and publishes its own for anyone.",
    )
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

/** Whether it is a single onion service. Its folder must have been made for that kind. */
const resolveKind = ({
  access,
  dangerouslyNonAnonymous: wanted = false,
}: OnionServiceOptions): Either.Either<boolean, InputError> => {
  if (typeof wanted !== "boolean") return invalid("dangerouslyNonAnonymous must be true or false.")
  if (!access || (access.isNonAnonymous === true) === wanted) return Either.right(wanted)
  return invalid(
    wanted
      ? "The onion service's folder is that of an anonymous service, which dangerouslyNonAnonymous would give away: use a new one."
      : "The onion service's folder is that of a single onion service, so its address cannot be hidden again: use a new one.",
  )
}

const resolveFrontends = (
  addresses: ReadonlyArray<string>,
  own: Ed25519.KeyPair,
): Either.Either<Settings["frontends"], InputError> =>
  Either.gen(function* () {
    const texts = yield* asTexts("onionbalanceFrontends", addresses)
    yield* inRange("The number of Onionbalance frontends", texts.length, 0, MAX_FRONTENDS)
    const frontends = yield* Either.all(
      texts.map((text, index) =>
        Either.orElse(OnionAddress.parse(text), ({ message }) =>
          invalid(`Could not use Onionbalance frontend ${index + 1}. ${message}`),
        ),
      ),
    )
    return frontends.some(({ identity }) => Bytes.equal(identity, own.publicKey))
      ? yield* invalid("An Onionbalance instance needs a key of its own, not its frontend's.")
      : frontends.map(({ identity }) => identity)
  })

export const resolve = (
  world: World,
  options: OnionServiceOptions,
  serveSite?: ServeSite,
): Either.Either<Settings, InputError> =>
  Either.gen(function* () {
    const unknown = unknownOption(options, OPTIONS)
    if (unknown) return yield* invalid(`An onion service ${unknown}.`)
    const { access, introductionPoints = 3, introductionRate, key } = options
    const clients = yield* namedClients(options)
    yield* inRange("introductionPoints", introductionPoints, 1, Descriptors.MAX_INTRODUCTION_POINTS)
    const identity = key === undefined ? Ed25519.fromSeed(world.rng(32)) : yield* resolveKey(key)
    const frontends = yield* resolveFrontends(options.onionbalanceFrontends ?? [], identity)
    const pow = yield* PowOptions.resolve(options.pow)
    if (pow && frontends.length > 0)
      return yield* invalid(
        "An Onionbalance instance cannot ask for proof of work: Onionbalance does not pass the puzzle on to visitors.",
      )
    // An instance's own address comes last, so that its visitors are not shown it.
    const [first, ...others] = [...frontends, identity.publicKey].map(
      (it) => OnionAddress.fromIdentity(it).hostname,
    )
    return {
      identity,
      ports: yield* Ports.resolve(options.ports, [first!, ...others], serveSite),
      authorizedClients: yield* resolveClients(world, clients, { frontends, introductionPoints }),
      access,
      namesClients: clients !== undefined || options.public === true,
      introductionPoints,
      introductionRate: yield* resolveRate(
        "introductionRate",
        introductionRate ?? (pow ? PowOptions.INTRODUCTION_RATE : INTRODUCTION_RATE),
      ),
      relayedRate: introductionRate,
      streamRate: yield* resolveRate("streamRate", options.streamRate ?? { perSecond: 100, burst: 500 }),
      maxStreams: yield* inRange("maxStreams", options.maxStreams ?? 500, 1, MAX_STREAMS),
      pow,
      isNonAnonymous: yield* resolveKind(options),
      frontends,
    }
  })
