/** The ports of the processor that HashX's generator imagines (docs/hashx.md, "The imagined processor"). */
import type { Operation } from "./Program.ts"

/** A set of ports is a set of bits. The lowest is booked first. */
const [A, B, M] = [1, 2, 4]
const ANY = A | B | M

export interface Kind {
  readonly operation: Operation
  readonly ports: number
  /** Whether it takes one of those ports, all of them, or one and then another. */
  readonly takes: "one" | "all" | "two"
  readonly latency: number
  readonly family: Operation | "additive"
}

export const KINDS: Readonly<Record<Operation, Kind>> = {
  mul: { operation: "mul", ports: M, takes: "one", latency: 3, family: "mul" },
  mulhu: { operation: "mulhu", ports: M | A, takes: "all", latency: 4, family: "mulhu" },
  mulhs: { operation: "mulhs", ports: M | A, takes: "all", latency: 4, family: "mulhs" },
  sub: { operation: "sub", ports: ANY, takes: "one", latency: 1, family: "additive" },
  addshift: { operation: "addshift", ports: B | M, takes: "one", latency: 1, family: "additive" },
  xor: { operation: "xor", ports: ANY, takes: "one", latency: 1, family: "xor" },
  rotate: { operation: "rotate", ports: A | B, takes: "one", latency: 1, family: "rotate" },
  addconst: { operation: "addconst", ports: ANY, takes: "one", latency: 1, family: "addconst" },
  xorconst: { operation: "xorconst", ports: ANY, takes: "one", latency: 1, family: "xorconst" },
  mark: { operation: "mark", ports: ANY, takes: "two", latency: 0, family: "mark" },
  branch: { operation: "branch", ports: ANY, takes: "two", latency: 0, family: "branch" },
}

/** The ports that are booked in each cycle. */
export type Bookings = Uint8Array

const free = (bookings: Bookings, cycle: number, ports: number): number => ports & ~bookings[cycle]!

/** The first cycle, from `cycle` on, in which what the instruction needs is free. */
export const startOf = (bookings: Bookings, { ports, takes }: Kind, cycle: number): number => {
  while (takes === "all" ? free(bookings, cycle, ports) !== ports : free(bookings, cycle, ports) === 0)
    cycle++
  return cycle
}

const bookOnce = (bookings: Bookings, { ports, takes }: Kind, cycle: number): void => {
  const choice = free(bookings, cycle, ports)
  bookings[cycle]! |= takes === "all" ? choice : choice & -choice
}

export const book = (bookings: Bookings, kind: Kind, start: number): void => {
  bookOnce(bookings, kind, start)
  if (kind.takes === "two") bookOnce(bookings, kind, startOf(bookings, kind, start))
}
