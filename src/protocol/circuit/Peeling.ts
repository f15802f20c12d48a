/** Takes a circuit's layers off the relay cells that come to its client (tor-spec §5.5.3). */
import { PAYLOAD_LENGTH } from "../../spec/Cell.ts"
import type { HopLayer } from "./HopLayer.ts"

/** A relay cell on its way to the clear. */
export interface Peeled {
  readonly body: Uint8Array
  /** The hop that sealed it, and the tag that a SENDME for it must carry. Without a tag, no hop did. */
  hop: number
  tag: Uint8Array | undefined
}

/** Cells lie end to end here while they lose their layers: new memory for each read would keep the collector busy. */
const BATCH = 256
const packed = new Uint8Array(BATCH * PAYLOAD_LENGTH)
const places: Array<Uint8Array> = []
const place = (i: number): Uint8Array =>
  (places[i] ??= packed.subarray(i * PAYLOAD_LENGTH, (i + 1) * PAYLOAD_LENGTH))

/** Takes out the cells that this hop sealed, closes the gaps, and gives those that are left. */
const claim = (layer: HopLayer, hop: number, last: boolean, cells: ReadonlyArray<Peeled>): Array<Peeled> => {
  const left: Array<Peeled> = []
  for (let i = 0; i < cells.length; i++) {
    const cell = cells[i]!
    cell.hop = hop
    cell.tag = layer.recognize(place(i), last)
    if (cell.tag) cell.body.set(place(i))
    else {
      if (left.length < i) place(left.length).set(place(i))
      left.push(cell)
    }
  }
  return left
}

const peelBatch = (layers: ReadonlyArray<HopLayer>, cells: ReadonlyArray<Peeled>): void => {
  for (let i = 0; i < cells.length; i++) place(i).set(cells[i]!.body)
  for (let hop = 0, left = cells; hop < layers.length && left.length > 0; hop++) {
    layers[hop]!.decrypt(packed.subarray(0, left.length * PAYLOAD_LENGTH))
    left = claim(layers[hop]!, hop, hop === layers.length - 1, left)
  }
}

/**
 * Opens the bodies in place. Layer by layer and not cell by cell, which is the same to each cipher and takes
 * far fewer calls. A cell that no hop sealed must end the circuit: those after it cannot be trusted.
 */
export const peel = (
  layers: ReadonlyArray<HopLayer>,
  cells: ReadonlyArray<{ readonly body: Uint8Array }>,
): ReadonlyArray<Readonly<Peeled>> => {
  const all: Array<Peeled> = []
  for (let i = 0; i < cells.length; i++) all.push({ body: cells[i]!.body, hop: 0, tag: undefined })
  for (let at = 0; at < all.length; at += BATCH) peelBatch(layers, all.slice(at, at + BATCH))
  return all
}
