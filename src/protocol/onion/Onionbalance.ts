/**
 * What makes a service an instance behind Onionbalance. The balancer copies introduction points from the
 * instances' descriptors into that of its own address, the frontend. A client then introduces itself under
 * the frontend's subcredential, which an instance must know to try. The specification does not cover this,
 * so it follows C tor's hs_ob.c.
 */
import * as Either from "effect/Either"
import type { Suite } from "../crypto/Suite.ts"
import { ensure, reject, type Rejection } from "../Rejection.ts"
import * as Blinding from "./Blinding.ts"
import * as OnionAddress from "./OnionAddress.ts"
import type { TimePeriod } from "./Period.ts"

/** Each frontend adds three keys to try on every introduction. */
export const MAX_FRONTENDS: number = 16

/** Those of the current period and its neighbours, since a client may have an older or a newer consensus. */
export const subcredentials = (
  suite: Suite,
  frontends: ReadonlyArray<Uint8Array>,
  { minutes, number }: TimePeriod,
): ReadonlyArray<Uint8Array> =>
  frontends.flatMap((identity) =>
    [-1, 0, 1].map(
      (step) => Blinding.blind(suite, identity, { minutes, number: number + step }).subcredential,
    ),
  )

/**
 * The frontends' addresses in C tor's file `ob_config`. C tor passes over a line that it does not know. Here
 * that is an error, since a misspelt line would turn a frontend's visitors away in silence.
 */
export const parseConfig = (text: string): Either.Either<ReadonlyArray<string>, Rejection> =>
  Either.gen(function* () {
    const frontends: Array<string> = []
    for (const [index, line] of text.split("\n").entries()) {
      const setting = line.split("#", 1)[0]!.trim()
      if (setting === "") continue
      const [, , address] = /^MasterOnionAddress\s+("?)([^\s"]+)\1$/i.exec(setting) ?? []
      if (address === undefined) return yield* reject(`line ${index + 1} is not MasterOnionAddress ADDRESS`)
      const { hostname } = yield* Either.orElse(OnionAddress.parse(address), () =>
        reject(`line ${index + 1} has no valid onion address`),
      )
      frontends.push(hostname)
    }
    yield* ensure(frontends.length > 0, "it has no MasterOnionAddress line")
    return frontends
  })
