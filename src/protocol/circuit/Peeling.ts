/** Takes a circuit's layers off the relay cells that come to its client (tor-spec §5.5.3). */
import { PAYLOAD_LENGTH } from "../../spec/Cell.ts"
import type { HopLayer } from "./HopLayer.ts"

/** A relay cell on its way to the clear. */
export interface Peeled {
  body: Uint8Array
  /** The hop that sealed it, and the tag that a SENDME for it must carry. Without a tag, no hop did. */
  hop: number
  tag: Uint8Array | undefined
}

/** Moves the cells' bodies end to end. */
const pack = (cells: ReadonlyArray<Peeled>): Uint8Array => {
  if (cells.length === 1) return cells[0]!.body
  const bytes = new Uint8Array(cells.length * PAYLOAD_LENGTH)
  for (let i = 0, at = 0; i < cells.length; i++) {
    bytes.set(cells[i]!.body, at)
    cells[i]!.body = bytes.subarray(at, (at += PAYLOAD_LENGTH))
  }
  return bytes
}

/** Gives how many of the cells this hop sealed. */
const claim = (layer: HopLayer, hop: number, last: boolean, cells: ReadonlyArray<Peeled>): number => {
  let claimed = 0
  for (let i = 0; i < cells.length; i++) {
    const cell = cells[i]!
    cell.hop = hop
    cell.tag = layer.recognize(cell.body, last)
    if (cell.tag) claimed++
  }
  return claimed
}

/**
 * Layer by layer and not cell by cell, which is the same to each cipher and takes far fewer calls. A cell
 * that no hop sealed must end the circuit: those after it cannot be trusted.
 */
export const peel = (
  layers: ReadonlyArray<HopLayer>,
  cells: ReadonlyArray<{ readonly body: Uint8Array }>,
): ReadonlyArray<Readonly<Peeled>> => {
  const all: Array<Peeled> = []
  for (let i = 0; i < cells.length; i++) all.push({ body: cells[i]!.body, hop: 0, tag: undefined })
  let left = all
  let packed = pack(left)
  for (let hop = 0; hop < layers.length; hop++) {
    layers[hop]!.decrypt(packed)
    const claimed = claim(layers[hop]!, hop, hop === layers.length - 1, left)
    if (claimed === left.length) break
    if (claimed > 0) packed = pack((left = left.filter(({ tag }) => !tag)))
  }
  return all
}
