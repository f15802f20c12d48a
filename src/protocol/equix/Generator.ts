/** Makes a HashX program (docs/hashx.md, "Making the program"). The numbers in comments are that page's steps. */
import { book, type Bookings, type Kind, KINDS, startOf } from "./Processor.ts"
import type { Instruction, Operation, Program } from "./Program.ts"
import { byte, half, halfModulo, pick, type RandomStream, sizeOf } from "./RandomStream.ts"

type Place = "mul" | "high" | "simple" | "mark" | "branch"

/** A row for each cycle. */
const PATTERN: ReadonlyArray<ReadonlyArray<Place>> = [
  ["mul", "mark"],
  ["mul", "simple", "simple"],
  ["mul", "simple", "simple"],
  ["mul", "simple", "simple"],
  ["high", "simple"],
  ["mul", "simple", "simple"],
  ["mul", "branch"],
  ["mul", "simple", "simple"],
  ["high", "simple"],
  ["mul", "simple", "simple"],
  ["mul", "simple", "simple"],
  ["mul", "simple", "simple"],
]
const CYCLES = 16 * PATTERN.length

const SIMPLE: ReadonlyArray<Kind> = (
  ["rotate", "xorconst", "addconst", "addconst", "sub", "xor", "xorconst", "addshift"] as const
).map((operation) => KINDS[operation])

/** What the generator remembers of a register. */
interface Register {
  readonly ready: number
  readonly family: Kind["family"] | undefined
  readonly tag: number
}

/** A set of registers has a bit for each. */
const R5 = 1 << 5

const readyIn = (registers: ReadonlyArray<Register>, cycle: number): number => {
  let set = 0
  for (let r = 0; r < 8; r++) set |= Number(registers[r]!.ready <= cycle) << r
  return set
}

/** The registers that remember this family, and this tag if one is given. */
const remembering = (
  registers: ReadonlyArray<Register>,
  family: Kind["family"],
  tag: number | undefined,
): number => {
  let set = 0
  for (let r = 0; r < 8; r++) {
    const register = registers[r]!
    if (register.family === family && (tag === undefined || register.tag === tag)) set |= 1 << r
  }
  return set
}

interface Generator {
  readonly random: RandomStream
  readonly bookings: Bookings
  readonly registers: Array<Register>
  /** The instruction of the latest try. */
  tried: Kind | undefined
}

const drawKind = ({ random, tried }: Generator, place: Place, isFirstTry: boolean): Kind => {
  if (place === "high") return byte(random) % 2 === 0 ? KINDS.mulhs : KINDS.mulhu
  if (place !== "simple") return KINDS[place]
  for (;;) {
    const kind = SIMPLE[byte(random) % (isFirstTry ? 8 : 4)]!
    if (kind.family !== tried?.family) return kind
  }
}

const drawMask = (random: RandomStream): number => {
  let mask = 0
  while (sizeOf(mask) < 4) mask |= 1 << (byte(random) % 32)
  return mask
}

const drawConstant = (random: RandomStream, operation: Operation): number => {
  switch (operation) {
    case "addshift":
      return halfModulo(random, 4)
    case "rotate":
      return halfModulo(random, 64) || drawConstant(random, operation)
    case "addconst":
    case "xorconst":
      return half(random) || drawConstant(random, operation)
    case "branch":
      return drawMask(random)
    default:
      return 0
  }
}

/** Gives nothing if a pick fails, and "late" if the instruction would start after the last cycle. */
const tryPlace = (
  generator: Generator,
  place: Place,
  home: number,
  isFirstTry: boolean,
): Instruction | "late" | undefined => {
  const { random, bookings, registers } = generator
  const isHigh = place === "high"

  // 1 to 3: the instruction, its constant or its tag, and its start.
  const kind = (generator.tried = drawKind(generator, place, isFirstTry))
  const { operation, family } = kind
  const constant = drawConstant(random, operation)
  let tag = isHigh ? half(random) : 0
  const start = startOf(bookings, kind, home)
  const ready = readyIn(registers, start)

  // 4: the source.
  let source: number | undefined = 0
  let fit = operation === "addshift" ? ready & ~R5 : ready
  if (place === "mul" || isHigh || family === "additive" || family === "xor") {
    source = operation === "addshift" && ready & R5 && sizeOf(ready) === 2 ? 5 : pick(random, ready)
    if (source === undefined) return undefined
    if (!isHigh) {
      tag = source
      fit &= ~(1 << source)
    }
  }

  // 5: the destination.
  let destination: number | undefined = 0
  if (place !== "mark" && place !== "branch") {
    fit &= ~remembering(registers, family, family === "mul" && isFirstTry ? undefined : tag)
    destination = pick(random, fit)
    if (destination === undefined) return undefined
    registers[destination] = { ready: start + kind.latency, family, tag }
  }

  // 6: the outcome.
  if (start >= CYCLES) return "late"
  book(bookings, kind, start)
  return { operation, destination, source, constant }
}

/** Gives nothing for a seed that is refused. */
export const generate = (random: RandomStream): Program | undefined => {
  const generator: Generator = {
    random,
    bookings: new Uint8Array(2 * CYCLES),
    registers: Array.from({ length: 8 }, () => ({ ready: 0, family: undefined, tag: 0 })),
    tried: undefined,
  }
  const program: Array<Instruction> = []
  for (let home = 0; home < CYCLES; home++) {
    for (const place of PATTERN[home % PATTERN.length]!) {
      const outcome = tryPlace(generator, place, home, true) ?? tryPlace(generator, place, home, false)
      if (outcome === undefined || outcome === "late") return undefined
      program.push(outcome)
    }
  }
  return program
}
