/**
 * Which circuit a cell on a link belongs to, and who may create one (tor-spec §5.1.1, §5.3). The two ends
 * pick each CircID from their own half of the range, so that they never pick the same. A client accepts no
 * CREATE, or its guard could use it as a relay.
 */
import type { Cell, CellOf, CircuitCell } from "../../spec/Cell.ts"
import type { Established } from "../link/LinkHandshake.ts"
import * as Rng from "../Rng.ts"

/** After so many CircIDs that were in use, the link counts as full. */
const MAX_TRIES = 64

export type Create = CellOf<"Create" | "CreateFast" | "Create2">

/** What is settled about CircIDs when a link opens. */
export interface Rules {
  /** The lowest CircID of the upper half. */
  readonly half: number
  readonly isUpperHalfOurs: boolean
  /** The CircIDs with which the peer may create a circuit. */
  readonly peerCreates: "none" | "ownHalf" | "any"
}

/** Our end of a link. */
export interface End {
  readonly role: "initiator" | "responder"
  /** The modulus of our RSA identity, if we prove one. */
  readonly modulus: bigint | undefined
  readonly takesCircuits: boolean
}

export const rulesFor = ({ modulus, role, takesCircuits }: End, { peer, version }: Established): Rules => {
  // Before version 4, the keys decide between two relays, and a client may pick any CircID.
  const isOld = version < 4
  return {
    half: isOld ? 2 ** 15 : 2 ** 31,
    isUpperHalfOurs: isOld && modulus !== undefined && peer ? modulus > peer.rsaKey.n : role === "initiator",
    peerCreates: !takesCircuits ? "none" : isOld && !peer ? "any" : "ownHalf",
  }
}

/** The CircIDs that have a circuit. */
export interface InUse {
  has(circuitId: number): boolean
}

/** A free CircID, at random so that it does not tell how many came before. It is never 0. */
export const choose = ({ half, isUpperHalfOurs }: Rules, inUse: InUse, rng: Rng.Rng): number | undefined => {
  for (let tries = 0; tries < MAX_TRIES; tries++) {
    const circuitId = Rng.between(rng, 1, half - 1) + (isUpperHalfOurs ? half : 0)
    if (!inUse.has(circuitId)) return circuitId
  }
  return undefined
}

/** What to do with a cell that has come. */
export type Action =
  | { readonly _tag: "Deliver"; readonly cell: CircuitCell }
  | { readonly _tag: "Create"; readonly cell: Create }
  | { readonly _tag: "Transmit"; readonly cell: CellOf<"Destroy"> }
  | { readonly _tag: "Drop" }
  /** The caller must close the link. */
  | { readonly _tag: "Violation"; readonly problem: string }

const DROP: Action = { _tag: "Drop" }

const onCreate = ({ half, isUpperHalfOurs, peerCreates }: Rules, inUse: InUse, cell: Create): Action => {
  const { circuitId } = cell
  if (peerCreates === "none")
    return { _tag: "Violation", problem: "a relay tried to create a circuit to a client" }
  if (peerCreates === "ownHalf" && circuitId >= half === isUpperHalfOurs)
    return { _tag: "Transmit", cell: { _tag: "Destroy", circuitId, reason: "PROTOCOL" } }
  return inUse.has(circuitId) ? DROP : { _tag: "Create", cell }
}

export const route = (rules: Rules, inUse: InUse, cell: Cell): Action => {
  if (cell._tag === "Create" || cell._tag === "CreateFast" || cell._tag === "Create2")
    return onCreate(rules, inUse, cell)
  // Padding, a repeated VERSIONS and unknown commands (§3, §4.1).
  if (!("circuitId" in cell) || cell._tag === "Unknown" || cell._tag === "UnknownVariable") return DROP
  // A cell for an unknown CircID is no violation: it may have been sent before our DESTROY arrived (§5.5.1).
  return inUse.has(cell.circuitId) ? { _tag: "Deliver", cell } : DROP
}
