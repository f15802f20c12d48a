/**
 * The link machine: bytes from TLS in, cells out (tor-spec §3, §4). A link is the TLS connection between a
 * client and a relay, or between two relays, and carries the cells of many circuits. No cell is passed on
 * before the handshake has been verified.
 */
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import type { Cell } from "../../spec/Cell.ts"
import { none, type Transition } from "../Machine.ts"
import type { Opaque } from "../Opaque.ts"
import { Rejection } from "../Rejection.ts"
import { CELL_LENGTH, cellFormat, cellLength } from "./Framing.ts"
import * as LinkHandshake from "./LinkHandshake.ts"

interface Live extends Opaque<"Link"> {
  /** @internal The start of a cell whose end has not arrived. */
  readonly partial: Uint8Array
}

/** Where a link stands. */
export type State =
  | (Live & {
      readonly _tag: "Handshaking"
      /** @internal */
      readonly handshake: LinkHandshake.Handshake
    })
  | (Live & {
      readonly _tag: "Open"
      /** @internal */
      readonly version: number
    })
  | (Opaque<"Link"> & { readonly _tag: "Closed" })

/**
 * Bytes arrived. The caller must not change them afterwards: the cells that the machine gives are views of
 * them.
 */
export interface Event {
  readonly bytes: Uint8Array
  readonly now: number
}

/** What the caller must do after a step. */
export type Action =
  | { readonly _tag: "Transmit"; readonly bytes: Uint8Array }
  | { readonly _tag: "Opened"; readonly link: LinkHandshake.Established }
  /** Cells of an open link. Padding and unknown commands are among them, for the runtime to count and drop. */
  | { readonly _tag: "Deliver"; readonly cells: ReadonlyArray<Cell> }
  | { readonly _tag: "Close"; readonly problem: Rejection }

type Next = Transition<State, Action>

const transmit = (cells: ReadonlyArray<Uint8Array>): ReadonlyArray<Action> =>
  cells.length === 0 ? none : [{ _tag: "Transmit", bytes: Bytes.concat(cells) }]

const close = (before: ReadonlyArray<Action>, problem: Rejection): Next => [
  { _tag: "Closed" },
  [...before, { _tag: "Close", problem }],
]

/** A link whose TLS handshake has just ended. */
export const start = (setup: LinkHandshake.Setup): Next => {
  const handshake = LinkHandshake.start(setup)
  return [{ _tag: "Handshaking", handshake, partial: Bytes.empty }, transmit(handshake.sent)]
}

const HANDSHAKE_ONLY: ReadonlySet<Cell["_tag"]> = new Set([
  "Certs",
  "AuthChallenge",
  "Authenticate",
  "Netinfo",
])

/** Enough to finish any fixed-length cell, so that the rest of a large read need not be copied. */
const JOIN_LENGTH = CELL_LENGTH

const whenOpen = (version: number, partial: Uint8Array, input: Uint8Array): Next => {
  const { decode } = cellFormat(version)
  const cells: Array<Cell> = []
  const fail = (message: string): Next => close([{ _tag: "Deliver", cells }], new Rejection({ message }))
  let bytes = partial.length === 0 ? input : Bytes.concat([partial, input.subarray(0, JOIN_LENGTH)])
  if (bytes !== input && cellLength(version, bytes, 0) === undefined) bytes = Bytes.concat([partial, input])
  let at = 0
  for (let length; (length = cellLength(version, bytes, at)) !== undefined;) {
    const cell = decode(bytes.subarray(at, (at += length)))
    if (Either.isLeft(cell)) return fail(cell.left.message)
    if (HANDSHAKE_ONLY.has(cell.right._tag)) return fail(`a ${cell.right._tag} cell came after the handshake`)
    cells.push(cell.right)
    if (bytes !== input) [bytes, at] = [input, at - partial.length]
  }
  return [{ _tag: "Open", version, partial: Bytes.copy(bytes.subarray(at)) }, [{ _tag: "Deliver", cells }]]
}

const whenHandshaking = (first: LinkHandshake.Handshake, bytes: Uint8Array, now: number): Next => {
  const actions: Array<Action> = []
  let handshake = first
  let at = 0
  for (let length; (length = cellLength(handshake.version, bytes, at)) !== undefined;) {
    const raw = bytes.subarray(at, (at += length))
    const cell = cellFormat(handshake.version).decode(raw)
    if (Either.isLeft(cell)) return close(actions, new Rejection({ message: cell.left.message }))
    const progress = LinkHandshake.receive(handshake, cell.right, raw, now)
    if (Either.isLeft(progress)) return close(actions, progress.left)
    actions.push(...transmit(progress.right.send))
    if (progress.right.established) {
      const link = progress.right.established
      const [state, later] = whenOpen(link.version, Bytes.empty, bytes.subarray(at))
      return [state, [...actions, { _tag: "Opened", link }, ...later]]
    }
    handshake = progress.right.next
  }
  return [{ _tag: "Handshaking", handshake, partial: bytes.subarray(at) }, actions]
}

/** One step: the next state, and what the caller must do. */
export const step = (state: State, { bytes, now }: Event): Next => {
  switch (state._tag) {
    case "Handshaking":
      return whenHandshaking(state.handshake, Bytes.concat([state.partial, bytes]), now)
    case "Open":
      return whenOpen(state.version, state.partial, bytes)
    case "Closed":
      return [state, none]
  }
}
