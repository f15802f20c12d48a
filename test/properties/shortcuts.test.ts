/** The shortcuts read what the declarations of their formats do, and refuse nothing of their own. */
import * as fc from "fast-check"
import { expect, it, vi } from "vitest"
import { check } from "../support/property.ts"

const load = async () => {
  vi.resetModules()
  const { Cell } = await import("../../src/spec/Cell.ts")
  const { RelayMessage, RelayMessageV1 } = await import("../../src/spec/RelayMessage.ts")
  return { Cell, RelayMessage, RelayMessageV1 }
}
const quick = await load()
vi.doMock("../../src/spec/Shortcuts.ts", () => ({ relayCell: () => undefined, data: () => undefined }))
const declared = await load()

// These make the commands, ids of 0, and lengths on both sides of each limit.
const byte = fc.constantFrom(0, 0, 0, 1, 1, 2, 2, 3, 3, 0xe8, 0xe9, 0xf2, 0xf3, 0xff)
const outcome = (result) => result.right ?? result.left.message

it.each([
  ["Cell", 514, "Relay", [0, 1, 2, 3, 4]],
  ["RelayMessage", 509, "Data", [0, 1, 3, 4, 5, 9, 10]],
  ["RelayMessageV1", 509, "Data", [0, 16, 17, 18, 19, 20]],
])("%s", (format, length, common, header) => {
  let seen = 0
  const inputs = fc.tuple(fc.constantFrom(0, 0, 0, 0, -1, 1), ...header.map(() => byte))
  check(
    fc.property(inputs, ([extra, ...values]) => {
      const bytes = Buffer.from(Uint8Array.from({ length: 7 + length + extra }, (_, i) => i)).subarray(7)
      header.forEach((at, i) => (bytes[at] = values[i]))
      const expected = outcome(declared[format].decode(bytes))
      if (expected._tag === common) seen++
      expect(outcome(quick[format].decode(bytes))).toStrictEqual(expected)
    }),
    1000,
  )
  expect(seen).toBeGreaterThan(10)
})
