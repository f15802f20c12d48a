/** What one end of a connection has yet to send. It has one segment at a time on the lines, and so gets one share. */
import * as Bytes from "../../spec/Bytes.ts"
import type { Line } from "./Line.ts"

/** A segment is what the slowest line carries in this many ms, so that a fast line needs few events. */
const SEGMENT_TIME = 25
/** Ethernet's, and the most that a network card takes at once. */
const MIN_SEGMENT = 1460
const MAX_SEGMENT = 64 * 1024

/** Bytes, or a FIN or RST as what it does at the other end. */
export type Packet = Uint8Array | (() => void)

/** The way to the other end. */
export interface Route {
  /** The lines that limit it now. */
  readonly lines: () => ReadonlyArray<Line>
  /** Whether to keep off those lines until `resume`. */
  readonly isHeld: () => boolean
  /** Takes each packet that has passed them, in order. */
  readonly depart: (packet: Packet) => void
}

export interface SendQueue {
  readonly push: (packet: Packet) => void
  /** Looks at the route again. */
  readonly resume: () => void
  readonly isEmpty: () => boolean
  /** Drops all that has not departed. */
  readonly clear: () => void
}

export const make = ({ depart, isHeld, lines }: Route): SendQueue => {
  let waiting: Array<Packet> = []
  /** Set while a segment is on the lines: what takes it off each. */
  let passing: ReadonlyArray<() => void> | undefined

  const takeSegment = (bandwidth: number): Uint8Array => {
    const parts: Array<Uint8Array> = []
    let room = Math.min(MAX_SEGMENT, Math.max(MIN_SEGMENT, Math.floor((bandwidth * SEGMENT_TIME) / 1000)))
    for (let next = waiting[0]; next instanceof Uint8Array && room > 0; next = waiting[0]) {
      parts.push(next.subarray(0, room))
      if (next.length > room) waiting[0] = next.subarray(room)
      else waiting.shift()
      room -= next.length
    }
    return Bytes.concat(parts)
  }

  const transmit = (over: ReadonlyArray<Line>): void => {
    const segment = takeSegment(Math.min(...over.map((line) => line.bandwidth())))
    let linesLeft = over.length
    const own = over.map((line) =>
      line.carry(segment.length, () => {
        if (--linesLeft > 0 || passing !== own) return
        passing = undefined
        depart(segment)
        resume()
      }),
    )
    passing = own
  }

  const resume = (): void => {
    while (!passing && waiting.length > 0) {
      const over = lines()
      if (over.length === 0 || typeof waiting[0] === "function") depart(waiting.shift()!)
      else if (isHeld()) return
      else transmit(over)
    }
  }

  return {
    push: (packet) => {
      waiting.push(packet)
      if (passing) for (const line of lines()) line.expect()
      else resume()
    },
    resume,
    isEmpty: () => !passing && waiting.length === 0,
    clear: () => {
      for (const takeOff of passing ?? []) takeOff()
      passing = undefined
      waiting = []
    },
  }
}
