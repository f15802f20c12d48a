/** Makes a HashX program (docs/hashx.md, "Making the program"). The numbers in comments are that page's steps. */
import { book, type Bookings, type Kind, KINDS, startOf } from "./Processor.ts"
import type { Instruction, Operation, Program } from "./Program.ts"
import type { RandomStream } from "./RandomStream.ts"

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
  readonly number: number
  ready: number
  family: Kind["family"] | undefined
  tag: number
}

interface Generator {
  readonly random: RandomStream
  readonly bookings: Bookings
  readonly registers: ReadonlyArray<Register>
  /** The instruction of the latest try. */
  tried: Kind | undefined
}

const drawKind = ({ random, tried }: Generator, place: Place, isFirstTry: boolean): Kind => {
  if (place === "high") return random.byte() % 2 === 0 ? KINDS.mulhs : KINDS.mulhu
  if (place !== "simple") return KINDS[place]
  for (;;) {
    const kind = SIMPLE[random.byte() % (isFirstTry ? 8 : 4)]!
    if (kind.family !== tried?.family) return kind
  }
}

const drawMask = (random: RandomStream): number => {
  let mask = 0
  for (let bits = 0; bits < 4;) {
    const bit = 1 << (random.byte() % 32)
    if ((mask & bit) === 0) bits++
    mask |= bit
  }
  return mask
}

const drawConstant = (random: RandomStream, operation: Operation): number => {
  switch (operation) {
    case "addshift":
      return random.half() % 4
    case "rotate":
      return random.half() % 64 || drawConstant(random, operation)
    case "addconst":
    case "xorconst":
      return random.half() | 0 || drawConstant(random, operation)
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
  let tag = isHigh ? random.half() | 0 : 0
  const start = startOf(bookings, kind, home)
  const ready = registers.filter((register) => register.ready <= start)

  // 4: the source.
  const barred = operation === "addshift" ? registers[5] : undefined
  let source: Register | undefined
  if (place === "mul" || isHigh || family === "additive" || family === "xor") {
    source = barred && ready.length === 2 && ready.includes(barred) ? barred : random.pick(ready)
    if (!source) return undefined
    if (!isHigh) tag = source.number
  }

  // 5: the destination.
  let destination: Register | undefined
  if (place !== "mark" && place !== "branch") {
    const isFit = (register: Register): boolean =>
      register !== barred &&
      (register !== source || isHigh) &&
      !(register.family === family && (register.tag === tag || (family === "mul" && isFirstTry)))
    destination = random.pick(ready.filter(isFit))
    if (!destination) return undefined
    destination.family = family
    destination.tag = tag
    destination.ready = start + kind.latency
  }

  // 6: the outcome.
  if (start >= CYCLES) return "late"
  book(bookings, kind, start)
  return { operation, destination: destination?.number ?? 0, source: source?.number ?? 0, constant }
}

/** Gives nothing for a seed that is refused. */
export const generate = (random: RandomStream): Program | undefined => {
  const generator: Generator = {
    random,
    bookings: [],
    registers: Array.from({ length: 8 }, (_, number) => ({ number, ready: 0, family: undefined, tag: 0 })),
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
