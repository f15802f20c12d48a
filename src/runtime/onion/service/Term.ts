/**
 * A service in one time period: its blinded key, its introduction points and its descriptor. As in C tor, two
 * periods share no circuit and no key, so that what an introduction point or an HSDir holds for one does not
 * link it to the other.
 */
import * as Blinding from "../../../protocol/onion/Blinding.ts"
import type * as Descriptors from "../../../protocol/onion/Descriptors.ts"
import type * as Introduce2 from "../../../protocol/onion/Introduce2.ts"
import * as Introduction from "../../../protocol/onion/Introduction.ts"
import * as IntroPoints from "../../../protocol/onion/IntroPoints.ts"
import * as Onionbalance from "../../../protocol/onion/Onionbalance.ts"
import type * as Period from "../../../protocol/onion/Period.ts"
import * as Publication from "../../../protocol/onion/Publication.ts"
import * as Ring from "../../../protocol/onion/Ring.ts"
import type { Hop } from "../../../protocol/path/Relay.ts"
import type { Params } from "../../../spec/document/Params.ts"
import type { View } from "../../directory/Directory.ts"
import type { TorError } from "../../errors.ts"
import type { Host } from "./Host.ts"
import * as IntroCircuits from "./IntroCircuits.ts"
import type { PowDefense } from "./PowDefense.ts"
import * as Publisher from "./Publisher.ts"

/** What the descriptors of both periods say alike. */
export interface Offer {
  /** Counts the changes of the authorized clients. */
  readonly generation: number
  readonly content: Omit<Descriptors.Draft, "introductionPoints" | "powParams" | "revision" | "signing">
}

/** How well a period is served. */
export interface Standing {
  /** Whether clients with our consensus look here. */
  readonly isCurrent: boolean
  /** Whether any client with a valid consensus does. */
  readonly isSought: boolean
  readonly responsible: number
  /** The responsible HSDirs that hold a descriptor with a working point and the present authorized clients. */
  readonly holding: number
  /** Whether clients ask one of those. */
  readonly isFound: boolean
  /** The working points of the latest descriptor. */
  readonly introductionPoints: number
}

export interface Term {
  readonly period: Period.Period
  /** Takes on the HSDirs and the periods of a new directory. */
  readonly follow: (ring: Ring.Ring, periods: Period.Periods, params: Params) => void
  /** Does what is due. Gives why no introduction point could be chosen, if none could. */
  readonly update: (view: View, offer: Offer) => TorError | undefined
  /** The times at which to update again. Some may be past. */
  readonly deadlines: () => ReadonlyArray<number>
  readonly standing: (generation: number) => Standing
  /** Gives up all points, so that no descriptor from before is of any use. The next update picks new ones. */
  readonly dropPoints: () => void
}

/** `onAdmitted` gets each introduction to act on. */
export const make = (
  host: Host,
  period: Period.Period,
  pow: PowDefense | undefined,
  onAdmitted: (admitted: Introduce2.Admitted) => void,
): Term => {
  const { frontends, identity } = host.settings
  const { now, suite } = host.core.world
  const blinded = Blinding.blindSecret(suite, identity, period)
  let subcredentials = [blinded.subcredential]
  let [isCurrent, isSought] = [false, false]
  /** The responsible HSDirs, and those of them that clients ask. */
  let directories: Record<"store" | "fetch", ReadonlyArray<Hop>> = { store: [], fetch: [] }
  const publisher = Publisher.make(host, period, blinded)
  const redeem = pow?.redeemFor(blinded.blindedKey)
  const points = IntroCircuits.make(host, () => ({ subcredentials, redeem }), onAdmitted)

  const publish = ({ content, generation }: Offer): void => {
    const advertised = IntroPoints.advertised(points.state())
    const ids = advertised.map(({ id }) => id)
    const introductionPoints = advertised.map(({ auth, encryption, relay }) => ({
      ...Introduction.name(relay),
      authKey: auth.publicKey,
      encryptionKey: encryption.publicKey,
    }))
    const edition = { id: `${generation} ${pow?.edition()} ${ids.join()}`, points: ids, generation }
    publisher.publish(directories.store, edition, {
      ...content,
      introductionPoints,
      powParams: pow?.params(),
    })
  }

  return {
    period,
    follow: (ring, { current, sought }, params) => {
      const responsible = (use: "store" | "fetch") =>
        Ring.responsible(suite, ring, blinded.blindedKey, params, use)
      directories = { store: responsible("store"), fetch: responsible("fetch") }
      isCurrent = period.number === current.number
      isSought = sought.some(({ number }) => number === period.number)
      subcredentials = [blinded.subcredential, ...Onionbalance.subcredentials(suite, frontends, current)]
    },
    update: (view, offer) => {
      const problem = points.tick(view)
      if (IntroPoints.isSettled(points.state(), now())) publish(offer)
      return problem
    },
    deadlines: () => [...IntroPoints.deadlines(points.state()), ...Publication.deadlines(publisher.state())],
    standing: (generation) => {
      const working = points.working()
      const isHolding = ({ fingerprint }: Hop): boolean => {
        const held = Publication.heldBy(publisher.state(), fingerprint, now())
        return held?.generation === generation && working.some(({ id }) => held.points.includes(id))
      }
      return {
        isCurrent,
        isSought,
        responsible: directories.store.length,
        holding: directories.store.filter(isHolding).length,
        isFound: directories.fetch.some(isHolding),
        introductionPoints: working.filter(({ role }) => role === "advertised").length,
      }
    },
    dropPoints: points.reset,
  }
}
