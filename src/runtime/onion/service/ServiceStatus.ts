/** Sums up how well a service's time periods are served. */
import type { OnionPowStatus } from "./PowDefense.ts"
import type { Standing } from "./Term.ts"

/** How an onion service is doing. */
export interface OnionStatus {
  /** Whether each client can find an HSDir that holds a descriptor with a working introduction point. */
  readonly reachable: boolean
  /** How many of the HSDirs that are `responsible` in this time period are `holding` such a descriptor. */
  readonly holding: number
  readonly responsible: number
  /** The working introduction points of this time period's latest descriptor. */
  readonly introductionPoints: number
  /** Circuits to clients. */
  readonly circuits: number
  /** Set if the service takes proof of work. */
  readonly pow?: OnionPowStatus | undefined
  /** The same in one line, for people. */
  readonly message: string
}

/** `standings` is `undefined` for a service that is closed. `wanted` is its number of points for a period. */
export const of = (
  standings: ReadonlyArray<Standing> | undefined,
  wanted: number,
  circuits: number,
  pow: OnionPowStatus | undefined,
): OnionStatus => {
  const current = standings?.find(({ isCurrent }) => isCurrent)
  const { holding = 0, introductionPoints = 0, responsible = 0 } = current ?? {}
  const reachable = current !== undefined && standings!.every(({ isFound, isSought }) => isFound || !isSought)
  const state = !standings ? "Closed" : reachable ? "Reachable" : "Not reachable"
  const message = `${state}: ${holding} of ${responsible} HSDirs hold the descriptor, and ${introductionPoints} of ${wanted} introduction points are established.`
  const status = { reachable, holding, responsible, introductionPoints, circuits, message }
  if (!pow) return status
  const load = `It suggests an effort of ${pow.suggestedEffort}, and ${pow.queued} introductions are queued.`
  return { ...status, pow, message: `${message} ${load}` }
}
