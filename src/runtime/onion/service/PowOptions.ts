/** How a service's proof of work is set up. */
import * as Either from "effect/Either"
import type { Rate } from "../../../protocol/onion/TokenBucket.ts"
import { unknownOption } from "../../../spec/Spelling.ts"
import { inRange, invalid } from "../../client/Options.ts"
import type { InputError } from "../../errors.ts"

/** How fast introductions leave the queue of a service that asks for proof of work. */
export interface OnionPowOptions {
  /** In a second; 250 by default. C tor's HiddenServicePoWQueueRate. */
  readonly queueRate?: number | undefined
  /** At once; 2,500 by default, and no less than the rate. C tor's HiddenServicePoWQueueBurst. */
  readonly queueBurst?: number | undefined
}

const OPTIONS: ReadonlyArray<keyof OnionPowOptions> = ["queueRate", "queueBurst"]
const MAX_RATE = 1_000_000

/**
 * The default for each introduction point. An introduction must be decrypted before its effort shows, so this
 * limit drops all alike. It is there only to bound the time that a flood takes from the process.
 */
export const INTRODUCTION_RATE: Rate = { perSecond: 250, burst: 1000 }

/** The queue's rate, or `undefined` for a service without proof of work. */
export const resolve = (
  pow: boolean | OnionPowOptions | undefined = false,
): Either.Either<Rate | undefined, InputError> =>
  Either.gen(function* () {
    if (pow === false) return undefined
    const options = pow === true ? {} : pow
    if (typeof options !== "object" || options === null || Array.isArray(options))
      return yield* invalid("pow must be true, false or an object.")
    const unknown = unknownOption(options, OPTIONS)
    if (unknown) return yield* invalid(`pow ${unknown}.`)
    const perSecond = yield* inRange("pow.queueRate", options.queueRate ?? 250, 1, MAX_RATE)
    const burst = options.queueBurst ?? Math.max(2500, perSecond)
    return { perSecond, burst: yield* inRange("pow.queueBurst", burst, perSecond, MAX_RATE) }
  })
