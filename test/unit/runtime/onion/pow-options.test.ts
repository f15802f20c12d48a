/** A service's option `pow`. */
import { expect, it } from "vitest"
import * as PowOptions from "../../../../src/runtime/onion/service/PowOptions.ts"
import { problem, right } from "../../../support/relays.ts"

it.each([
  [undefined, undefined],
  [false, undefined],
  [true, { perSecond: 250, burst: 2500 }],
  [
    { queueRate: 5, queueBurst: 5 },
    { perSecond: 5, burst: 5 },
  ],
  [{ queueRate: 3000 }, { perSecond: 3000, burst: 3000 }],
])("%j gives the queue the rate %j", (pow, rate) => expect(right(PowOptions.resolve(pow))).toEqual(rate))

it.each([
  ["yes", /true, false or an object/],
  [null, /true, false or an object/],
  [[], /true, false or an object/],
  [{ queueRat: 5 }, /no option "queueRat"/],
  [{ queueRate: 0 }, /pow.queueRate must be/],
  [{ queueBurst: 249 }, /pow.queueBurst must be a whole number from 250/],
])("%j is refused", (pow, message) => expect(problem(PowOptions.resolve(pow as any))).toMatch(message))
