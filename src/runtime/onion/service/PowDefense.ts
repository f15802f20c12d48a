/** Runs a service's proof of work: its seeds, its queue and the effort that it suggests (proposal 327 §3). */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type { Redeem } from "../../../protocol/onion/Introduce2.ts"
import * as IntroQueue from "../../../protocol/onion/pow/IntroQueue.ts"
import * as Seeds from "../../../protocol/onion/pow/Seeds.ts"
import * as SuggestedEffort from "../../../protocol/onion/pow/SuggestedEffort.ts"
import type { PowParams } from "../../../protocol/onion/pow/V1.ts"
import * as VerifyBudget from "../../../protocol/onion/pow/VerifyBudget.ts"
import * as TokenBucket from "../../../protocol/onion/TokenBucket.ts"
import * as Signal from "../../io/Signal.ts"
import type { Host } from "./Host.ts"
import type { Enqueue } from "./RendezvousCircuits.ts"

/** How often a queue that is held up is looked at again, as in C tor. */
const QUEUE_RETRY = 100

/** Timers stand still while the machine sleeps, so the seed's expiry is looked at this often. */
const MAX_SLEEP = 60_000

/** How a service's proof of work is doing. */
export interface OnionPowStatus {
  /** What the latest descriptor asks of clients. It is 0 while the service is not under load. */
  readonly suggestedEffort: number
  /** Introductions that wait for their turn. */
  readonly queued: number
}

export interface PowDefense {
  /** For the descriptor. The service is woken when they change. */
  readonly params: () => PowParams
  /** Changes whenever `params` do. */
  readonly edition: () => number
  /** The check of solutions that come through a descriptor with this blinded key. */
  readonly redeemFor: (blindedKey: Uint8Array) => Redeem
  readonly enqueue: Enqueue
  readonly status: () => OnionPowStatus
}

/** `room` tells how many more rendezvous the service can start. */
export const make = (
  { core, run, settings, wake }: Host,
  queueRate: TokenBucket.Rate,
  room: () => IntroQueue.Room,
): PowDefense => {
  const { monotonic, now, rng } = core.world
  const queue = IntroQueue.make<() => void>(queueRate, monotonic())
  const arrived = Signal.make()
  let seeds = Seeds.start(rng, now())
  let budget = VerifyBudget.full(settings.introductionPoints, settings.introductionRate, monotonic())
  let [effort, published, edition] = [0, 0, 0]

  const publish = (): void => {
    published = effort
    edition++
    wake()
  }

  const mayVerify = (): boolean => {
    const [left, allowed] = TokenBucket.take(budget, monotonic())
    budget = left
    return allowed
  }

  const serve = Effect.suspend(() => {
    const start = queue.take(room(), published, monotonic())
    if (!start) return queue.length() > 0 ? Effect.sleep(QUEUE_RETRY) : Effect.void
    start()
    return Effect.void
  })

  const adjust = Effect.sync(() => {
    effort = SuggestedEffort.adjusted(effort, queue.review(monotonic()))
    if (SuggestedEffort.isWorthPublishing(effort, published)) publish()
  })

  const rotate = Effect.suspend(() => {
    const before = seeds
    seeds = Seeds.rotate(seeds, rng, now())
    if (seeds !== before) publish()
    return Effect.sleep(Math.min(MAX_SLEEP, seeds.expires - now()))
  })

  run(Effect.forever(arrived.until(() => (queue.length() > 0 ? serve : undefined))))
  run(Effect.forever(Effect.delay(adjust, SuggestedEffort.UPDATE_PERIOD)))
  run(Effect.forever(rotate))

  return {
    params: () => ({ seed: seeds.current.seed, suggestedEffort: published, expires: seeds.expires }),
    edition: () => edition,
    redeemFor: (blindedKey) => (solution) => {
      const credit = Seeds.redeem(seeds, blindedKey, solution, mayVerify)
      if (Either.isRight(credit) && credit.right > 0)
        run(Effect.logDebug(`A proof of work of effort ${credit.right} was verified.`))
      return credit
    },
    enqueue: (paid, start) => {
      queue.add(start, paid, monotonic())
      arrived.notify()
    },
    status: () => ({ suggestedEffort: published, queued: queue.length() }),
  }
}
