import * as fc from "fast-check"
import { expect, it } from "vitest"
import { ByteQueue } from "../../src/runtime/io/ByteQueue.ts"
import { check } from "../support/property.ts"

const step = fc.oneof(
  { weight: 6, arbitrary: fc.oneof(fc.nat(600), fc.nat(20_000), fc.nat(150_000)) },
  { weight: 2, arbitrary: fc.constant("shift" as const) },
  { weight: 1, arbitrary: fc.constant("shiftAll" as const) },
  { weight: 2, arbitrary: fc.constant("recycle" as const) },
)

it("a queue gives what it was given, in order, and never touches what it has handed out and not got back", () =>
  check(
    fc.property(fc.array(step, { maxLength: 60, size: "max" }), (steps) => {
      const queue = new ByteQueue()
      const given: Array<Uint8Array> = []
      const taken: Array<Uint8Array> = []
      let held = 0
      for (const one of [...steps, "shiftAll" as const]) {
        if (typeof one === "number") {
          const piece = Buffer.alloc(one, `piece ${given.length} `)
          given.push(Buffer.from(piece))
          queue.push(piece)
          piece.fill(0)
          held += one
        } else if (one === "recycle") {
          const last = taken.pop()
          if (!last) continue
          taken.push(last.slice())
          queue.recycle(last)
        } else {
          const run = queue[one]() ?? new Uint8Array()
          expect(run.length > 0).toBe(held > 0)
          taken.push(run)
          held -= run.length
        }
        expect(queue.length).toBe(held)
      }
      expect(Buffer.concat(taken).equals(Buffer.concat(given))).toBe(true)
    }),
  ))

it("memory that is given back is used again", () => {
  const queue = new ByteQueue()
  const buffers = new Set()
  for (let i = 0; i < 1000; i++) {
    queue.push(new Uint8Array(1000))
    const run = queue.shift()!
    buffers.add(run.buffer)
    queue.recycle(run)
  }
  expect(buffers.size).toBe(1)
})
