/**
 * Which INTRODUCE2 messages a service acts on (rend-spec §3.3). Each one makes the service build a circuit,
 * so their rate is limited. None is acted on twice, or an introduction point could replay one to make the
 * service build circuit after circuit.
 */
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import type { PowSolution } from "../../spec/onion/Messages.ts"
import type { Suite } from "../crypto/Suite.ts"
import { ensure, type Rejection } from "../Rejection.ts"
import type { HopTarget } from "../Target.ts"
import type * as HsNtor from "./HsNtor.ts"
import * as Introduction from "./Introduction.ts"
import * as TokenBucket from "./TokenBucket.ts"

/** How long a cookie is remembered: a client that misses an answer may ask again through another point. */
const COOKIE_MEMORY = 300_000
const MAX_COOKIES = 65_536

/** The cookies that a service has seen at any of its points, oldest first, with when to forget each. */
export type Cookies = Map<string, number>

const isNewCookie = (cookies: Cookies, cookie: string, now: number): boolean => {
  for (const [oldest, until] of cookies) {
    if (until > now && cookies.size < MAX_COOKIES) break
    cookies.delete(oldest)
  }
  if (cookies.has(cookie)) return false
  cookies.set(cookie, now + COOKIE_MEMORY)
  return true
}

/** An introduction to act on. */
export interface Admitted extends Introduction.Received {
  readonly target: HopTarget
  /** What its proof of work is good for; 0 without one. */
  readonly effort: number
  /** Comes before each try at its rendezvous. It enters it in the replay cache, and fails if a copy is there. */
  readonly claim: () => Either.Either<void, Rejection>
}

/** Checks a proof of work, so that it cannot be used again, and gives its effort. */
export type Redeem = (solution: PowSolution) => Either.Either<number, Rejection>

/** The circumstances of one introduction. */
export interface Arrival extends Pick<HsNtor.Keys, "subcredentials"> {
  readonly body: Uint8Array
  readonly now: number
  readonly testing: boolean
  /**
   * Given by a service with proof of work. It answers little of a flood, so an introduction is claimed only
   * when it leaves the queue. Else the flood would use up introduction points faster than they are replaced.
   */
  readonly redeem?: Redeem | undefined
}

/**
 * The rate limit and the replay cache of one introduction point. The cache is too large to copy at each step,
 * so it changes in place.
 */
export interface Gate {
  readonly admit: (arrival: Arrival) => Either.Either<Admitted, Rejection>
  /** How many introductions it remembers. It forgets none, so its keys must be given up in time. */
  readonly count: () => number
}

/** Each point has a rate of its own, so that one hostile relay cannot use up what the others need. */
export const gate = (
  suite: Suite,
  keys: Omit<HsNtor.Keys, "subcredentials">,
  rate: TokenBucket.Rate,
  cookies: Cookies,
): Gate => {
  const seen = new Set<string>()
  let bucket = TokenBucket.full(rate, 0)
  const ensureNew = (mac: string) => ensure(!seen.has(mac), "the introduction is a replay")
  const admit: Gate["admit"] = ({ body, now, redeem, subcredentials, testing }) =>
    Either.gen(function* () {
      const [left, allowed] = TokenBucket.take(bucket, now)
      bucket = left
      yield* ensure(allowed, "introductions come faster than the limit")
      // A copy, so that a queued introduction does not hold on to the whole read that it came in.
      const received = yield* Introduction.receive(suite, { ...keys, subcredentials }, Bytes.copy(body))
      const mac = Bytes.toLatin1(received.mac.subarray(0, 16))
      let claimed: Either.Either<void, Rejection> | undefined
      const claim = () => (claimed ??= Either.map(ensureNew(mac), () => void seen.add(mac)))
      yield* redeem ? ensureNew(mac) : claim()
      yield* ensure(
        isNewCookie(cookies, Bytes.toLatin1(received.cookie), now),
        "the cookie has been used already",
      )
      const target = yield* Introduction.targetOf(received.rendezvousPoint, { testing })
      const effort = redeem && received.pow ? yield* redeem(received.pow) : 0
      return { ...received, target, effort, claim }
    })
  return { admit, count: () => seen.size }
}
