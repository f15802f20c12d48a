/**
 * The circuit machine at the client (tor-spec §5). It builds a circuit hop by hop, so that each relay knows
 * only its neighbours, and then adds and removes the layers of each cell.
 *
 * Whatever it does not expect ends the circuit. A relay that could send us cells without effect could send a
 * pattern of them for an accomplice to count, and so link the circuit's two ends.
 */
import * as Either from "effect/Either"
import type { CellOf, CircuitCell } from "../../spec/Cell.ts"
import type { LinkSpecifier } from "../../spec/LinkSpecifier.ts"
import type { DestroyReason } from "../../spec/Reason.ts"
import type { MessageOf, RelayMessage } from "../../spec/RelayMessage.ts"
import type { Suite } from "../crypto/Suite.ts"
import { nonceOf } from "../handshake/Exchange.ts"
import type { Offer } from "../handshake/Negotiation.ts"
import { none, type Transition } from "../Machine.ts"
import type { Hidden, Opaque } from "../Opaque.ts"
import * as Allowance from "../padding/Allowance.ts"
import * as Batch from "../relay-crypto/Batch.ts"
import * as HopLayer from "../relay-crypto/HopLayer.ts"
import * as Layers from "../relay-crypto/Layers.ts"
import type { CipherName } from "../relay-crypto/RelayCipher.ts"
import { below, type Rng } from "../Rng.ts"

/**
 * The most RELAY_EARLY cells on a circuit (§5.6). Each EXTEND2 needs one, which bounds a circuit's length.
 */
export const RELAY_EARLY_BUDGET: number = 8

/** How many RELAY_EARLY cells to send. C tor sends one fewer on half of its circuits, and the guard can count them. */
export const earlyBudget = (rng: Rng): number => RELAY_EARLY_BUDGET - below(rng, 2)

interface Live extends Opaque<"Circuit"> {
  /** @internal */
  readonly suite: Suite
  /** @internal */
  readonly circuitId: number
  /** @internal */
  readonly hops: ReadonlyArray<HopLayer.HopLayer>
  /** @internal */
  readonly earlyLeft: number
  /** @internal */
  readonly padding: Allowance.Allowance
}

/** Where a circuit stands. */
export type State =
  | (Live & {
      readonly _tag: "Creating" | "Extending"
      /** @internal */
      readonly offer: Offer
    })
  | (Live & { readonly _tag: "Open" })
  | (Opaque<"Circuit"> & { readonly _tag: "Closed" })

/** What can happen to a circuit. */
export type Event =
  | { readonly _tag: "Cell"; readonly cell: CircuitCell }
  /** A RELAY cell that the package's own fast path has decrypted. */
  | Hidden<{
      readonly _tag: "Decrypted"
      /** @internal */
      readonly cell: Layers.Recognized | undefined
    }>
  | {
      readonly _tag: "Extend"
      readonly linkSpecifiers: ReadonlyArray<LinkSpecifier>
      readonly offer: Offer
      readonly rng: Rng
    }
  /** Adds the hop that a rendezvous has made. */
  | { readonly _tag: "Join"; readonly layer: HopLayer.HopLayer }
  | { readonly _tag: "Send"; readonly hop: number; readonly message: RelayMessage; readonly rng: Rng }
  /** `problem` names a violation that a machine above this one found. */
  | { readonly _tag: "Close"; readonly problem?: string | undefined }

/** Why a circuit ended. */
export type Ending =
  | { readonly _tag: "Requested" }
  | { readonly _tag: "Destroyed"; readonly reason: DestroyReason }
  | { readonly _tag: "Violation"; readonly problem: string }

/**
 * The messages that this machine passes on to streams and onion services. It handles or refuses all others
 * itself.
 */
export type Deliverable = MessageOf<(typeof DELIVERABLE)[number]>

const DELIVERABLE = [
  ...["Data", "End", "Connected", "Resolved", "CircuitSendme", "StreamSendme", "Xon", "Xoff"],
  ...["ConfluxLinked", "ConfluxSwitch"],
  // To an onion service, or to its client.
  ...["Begin", "IntroEstablished", "Introduce2", "RendezvousEstablished", "IntroduceAck", "Rendezvous2"],
] as const
const deliverable: ReadonlySet<string> = new Set(DELIVERABLE)
const isDeliverable = (message: RelayMessage): message is Deliverable => deliverable.has(message._tag)

/** What the caller must do after a step. */
export type Action =
  /**
   * `tag`, here and in `Deliver`, is the cell's SENDME digest: what a SENDME that acknowledges it must carry.
   */
  | { readonly _tag: "Transmit"; readonly cell: CircuitCell; readonly tag?: Uint8Array }
  | {
      readonly _tag: "HopAdded"
      readonly nonce: Uint8Array
      readonly cipher: CipherName
      readonly sendmeIncrement: number | undefined
    }
  | {
      readonly _tag: "Deliver"
      readonly hop: number
      readonly message: Deliverable
      readonly tag: Uint8Array
    }
  /** Padding that was negotiated with this hop. It needs no answer. */
  | {
      readonly _tag: "Padding"
      readonly hop: number
      readonly message: MessageOf<"Drop" | "PaddingNegotiated">
    }
  /** The event asked for something impossible. The circuit is unchanged. */
  | { readonly _tag: "Refuse"; readonly problem: string }
  | { readonly _tag: "Closed"; readonly ending: Ending }

type Next = Transition<State, Action>
type Running = Exclude<State, { readonly _tag: "Closed" }>

/** A client's DESTROY never gives a reason (§5.4). */
const destroy = ({ circuitId }: Live, ending: Ending): Next => [
  { _tag: "Closed" },
  [
    { _tag: "Transmit", cell: { _tag: "Destroy", circuitId, reason: "NONE" } },
    { _tag: "Closed", ending },
  ],
]
const violation = (state: Live, problem: string): Next => destroy(state, { _tag: "Violation", problem })
const refuse = (state: State, problem: string): Next => [state, [{ _tag: "Refuse", problem }]]

/** A circuit whose first handshake is on its way. It will send `earlyLeft` RELAY_EARLY cells. */
export const start = (
  suite: Suite,
  circuitId: number,
  offer: Offer,
  earlyLeft: number = RELAY_EARLY_BUDGET,
): Next => {
  const handshake = offer.request
  const cell: CircuitCell =
    offer.kind === "FAST"
      ? { _tag: "CreateFast", circuitId, handshake }
      : { _tag: "Create2", circuitId, handshakeType: offer.kind, handshake }
  return [
    { _tag: "Creating", suite, circuitId, hops: [], earlyLeft, padding: Allowance.empty, offer },
    [{ _tag: "Transmit", cell }],
  ]
}

/** The most that one DATA for a hop holds, or `undefined` if the circuit has no such hop. The first is 0. */
export const maxData = (state: State, hop: number): number | undefined =>
  state._tag === "Closed" ? undefined : state.hops[hop]?.format.maxData

const addHop = (state: Live, offer: Offer, reply: Uint8Array): Next => {
  const result = offer.finish(reply)
  if (Either.isLeft(result)) return violation(state, result.left.message)
  const { cipher = "tor1", keyMaterial, sendmeIncrement } = result.right
  const { circuitId, earlyLeft, hops, padding, suite } = state
  return [
    {
      _tag: "Open",
      suite,
      circuitId,
      earlyLeft,
      padding,
      hops: [...hops, HopLayer.forRelay(suite, keyMaterial, "initiator", cipher)],
    },
    [{ _tag: "HopAdded", nonce: nonceOf(keyMaterial), cipher, sendmeIncrement }],
  ]
}

const onMessage = (state: Running, hop: number, message: RelayMessage, digest: Uint8Array): Next => {
  if (isDeliverable(message)) return [state, [{ _tag: "Deliver", hop, message, tag: digest }]]
  if (message._tag === "Truncated") return destroy(state, { _tag: "Destroyed", reason: message.reason })
  if (message._tag === "Extended2" && state._tag === "Extending" && hop === state.hops.length - 1) {
    return addHop(state, state.offer, message.handshake)
  }
  if (message._tag === "Drop" || message._tag === "PaddingNegotiated") {
    const padding = Allowance.afterReceiving(state.padding, hop, message)
    if (padding) return [{ ...state, padding }, [{ _tag: "Padding", hop, message }]]
  }
  // This includes any other DROP and unknown commands, which §6.1 would ignore. A hop can mark a circuit with
  // cells that we ignore (proposal 344).
  return violation(state, `hop ${hop + 1} sent an unexpected ${message._tag}`)
}

const onRelayCell = (state: Running, cell: Layers.Recognized | undefined): Next => {
  if (!cell) return violation(state, "a relay cell has the digest of no hop")
  const { body, digest, hop } = cell
  const message = state.hops[hop]!.format.message.decode(body)
  return Either.isLeft(message)
    ? violation(state, message.left.message)
    : onMessage(state, hop, message.right, digest)
}

const onCell = (state: Running, cell: CircuitCell): Next => {
  if (cell._tag === "Destroy")
    return [{ _tag: "Closed" }, [{ _tag: "Closed", ending: { _tag: "Destroyed", reason: cell.reason } }]]
  if (state._tag !== "Creating") {
    if (cell._tag === "Relay") return onRelayCell(state, Layers.decrypt(state.hops, cell.body))
  } else if (cell._tag === (state.offer.kind === "FAST" ? "CreatedFast" : "Created2")) {
    return addHop(state, state.offer, cell.handshake)
  }
  // This includes an inbound RELAY_EARLY (§5.6), which has been used to mark circuits.
  return violation(state, `the first hop sent an unexpected ${cell._tag} cell`)
}

const send = (state: Running, hop: number, message: RelayMessage, rng: Rng): Next => {
  const layer = state.hops[hop]
  if (!layer) return refuse(state, `the circuit has no hop ${hop + 1}`)
  // §5.6: other messages use up the RELAY_EARLY cells too, so that their number does not show how many hops
  // there are.
  const isEarly = state.earlyLeft > 0 && (hop > 0 || message._tag === "Extend2")
  const command = isEarly ? "RelayEarly" : "Relay"
  const sealed = HopLayer.sealAs(command, layer, message, rng)
  if (Either.isLeft(sealed)) return refuse(state, sealed.left.message)
  const { body, digest } = sealed.right
  Layers.encrypt(state.hops, hop, command, body)
  const next = isEarly ? { ...state, earlyLeft: state.earlyLeft - 1 } : state
  return [
    message._tag === "PaddingNegotiate"
      ? { ...next, padding: Allowance.afterSending(next.padding, hop, message) }
      : next,
    [{ _tag: "Transmit", cell: { _tag: command, circuitId: state.circuitId, body }, tag: digest }],
  ]
}

const extend = (
  state: Running,
  { linkSpecifiers, offer, rng }: Extract<Event, { readonly _tag: "Extend" }>,
): Next => {
  if (state._tag !== "Open") return refuse(state, "the circuit is still adding a hop")
  if (offer.kind === "FAST") return refuse(state, "CREATE_FAST is for the first hop only")
  if (state.earlyLeft === 0) return refuse(state, "the circuit has used all of its RELAY_EARLY cells")
  const message = {
    _tag: "Extend2",
    linkSpecifiers,
    handshakeType: offer.kind,
    handshake: offer.request,
  } as const
  const [next, actions] = send({ ...state, _tag: "Extending", offer }, state.hops.length - 1, message, rng)
  return [actions[0]?._tag === "Refuse" ? state : next, actions]
}

/** One step: the next state, and what the caller must do. */
export const step = (state: State, event: Event): Next => {
  if (state._tag === "Closed") return [state, none]
  switch (event._tag) {
    case "Cell":
      return onCell(state, event.cell)
    case "Decrypted":
      return onRelayCell(state, event.cell)
    case "Send":
      if (event.message._tag === "Extend" || event.message._tag === "Extend2")
        return refuse(state, "use the Extend event")
      return send(state, event.hop, event.message, event.rng)
    case "Extend":
      return extend(state, event)
    case "Join":
      if (state._tag !== "Open") return refuse(state, "the circuit is still adding a hop")
      return [{ ...state, hops: [...state.hops, event.layer] }, none]
    case "Close":
      return event.problem === undefined
        ? destroy(state, { _tag: "Requested" })
        : violation(state, event.problem)
  }
}

/** Whether `decryptBatch` may be used. While a hop is being added, one cell may bring the keys for the next. */
export const takesBatch = (state: State): boolean => state._tag === "Open"

/** The events that stand for these cells: `step` does with them just what it would do with the cells. */
export const decryptBatch = (
  state: State,
  cells: ReadonlyArray<CellOf<"Relay">>,
  workspace: Batch.Workspace,
): ReadonlyArray<Event> =>
  Batch.decrypt((state as Live).hops, cells, workspace).map((cell) => ({ _tag: "Decrypted", cell }))
