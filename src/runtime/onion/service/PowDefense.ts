/** Runs a service's proof of work: its seeds, its queue and the effort that it suggests (proposal 327 §3). */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type { Admitted, Redeem } from "../../../protocol/onion/Introduce2.ts"
import * as IntroQueue from "../../../protocol/onion/pow/IntroQueue.ts"
import * as Seeds from "../../../protocol/onion/pow/Seeds.ts"
import * as SuggestedEffort from "../../../protocol/onion/pow/SuggestedEffort.ts"
import type { PowParams } from "../../../protocol/onion/pow/V1.ts"
import * as VerifyBudget from "../../../protocol/onion/pow/VerifyBudget.ts"
import type { Rate } from "../../../protocol/onion/TokenBucket.ts"
import * as Signal from "../../io/Signal.ts"
import type { Host } from "./Host.ts"
import type { RendezvousCircuits } from "./RendezvousCircuits.ts"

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
  /** Queues an introduction, and starts its rendezvous when its turn comes. */
  readonly launch: RendezvousCircuits["launch"]
  readonly status: () => OnionPowStatus
}

export const make = (
  { core, run, wake }: Host,
  queueRate: Rate,
  circuits: RendezvousCircuits,
): PowDefense => {
  const { monotonic, now, rng } = core.world
  const queue = IntroQueue.make<readonly [Admitted, number | undefined]>(queueRate, monotonic())
  const arrived = Signal.make()
  let seeds = Seeds.start(rng, now())
  let budget = VerifyBudget.full(monotonic())
  let [effort, published, edition] = [0, 0, 0]

  const publish = (): void => {
    published = effort
    edition++
    wake()
  }

  const mayVerify = (claimed: number): boolean => {
    const [left, allowed] = VerifyBudget.take(budget, claimed, published, monotonic())
    budget = left
    return allowed
  }

  const serve = Effect.suspend(() => {
    const next = queue.take(circuits.room(), published, monotonic())
    if (!next) return queue.length() > 0 ? Effect.sleep(QUEUE_RETRY) : Effect.void
    if (Either.isRight(next[0].claim())) circuits.launch(...next)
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
    redeemFor: (blindedKey) => (solution) =>
      Seeds.redeem(seeds, blindedKey, solution, () => mayVerify(solution.effort)),
    launch: (admitted, offeredIncrement) => {
      if (admitted.effort > 0)
        run(Effect.logDebug(`A proof of work of effort ${admitted.effort} was verified.`))
      queue.add([admitted, offeredIncrement], admitted.effort, monotonic())
      arrived.notify()
    },
    status: () => ({ suggestedEffort: published, queued: queue.length() }),
  }
}
