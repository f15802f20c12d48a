/** A HashX program as data, and what running it means (docs/hashx.md, "Instructions"). */

export type Operation =
  | "mul"
  | "mulhu"
  | "mulhs"
  | "sub"
  | "xor"
  | "addshift"
  | "rotate"
  | "addconst"
  | "xorconst"
  | "mark"
  | "branch"

/** An operand that the operation does not have is 0. */
export interface Instruction {
  readonly operation: Operation
  readonly destination: number
  readonly source: number
  /** As a signed 32-bit number, so that `BigInt` gives Ĉ. */
  readonly constant: number
}

export type Program = ReadonlyArray<Instruction>

/** Runs a program on eight registers, in place. Their array takes each result modulo 2⁶⁴. */
export const run = (program: Program, r: BigUint64Array): void => {
  let mark = 0
  let latestHigh = 0n
  let hasBranched = false
  for (let at = 0; at < program.length; at++) {
    const { operation, destination: d, source: s, constant } = program[at]!
    switch (operation) {
      case "mul":
        r[d]! *= r[s]!
        break
      case "mulhu":
        r[d] = latestHigh = (r[d]! * r[s]!) >> 64n
        break
      case "mulhs":
        r[d] = latestHigh = (BigInt.asIntN(64, r[d]!) * BigInt.asIntN(64, r[s]!)) >> 64n
        break
      case "sub":
        r[d]! -= r[s]!
        break
      case "xor":
        r[d]! ^= r[s]!
        break
      case "addshift":
        r[d]! += r[s]! * BigInt(1 << constant)
        break
      case "rotate":
        r[d] = (r[d]! >> BigInt(constant)) | (r[d]! << BigInt(64 - constant))
        break
      case "addconst":
        r[d]! += BigInt(constant)
        break
      case "xorconst":
        r[d]! ^= BigInt(constant)
        break
      case "mark":
        mark = at
        break
      case "branch":
        if (hasBranched || (Number(BigInt.asIntN(32, latestHigh)) & constant) !== 0) break
        hasBranched = true
        at = mark
    }
  }
}
