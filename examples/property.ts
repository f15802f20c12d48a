// A property of your own, on inputs that the Schemas generate.
import { Cell } from "effect-tor/spec"
import * as Arbitrary from "effect/Arbitrary"
import * as fc from "effect/FastCheck"
import * as Schema from "effect/Schema"

// The code under test: it finds a cell's circuit without decoding the cell.
const circuitOf = (bytes: Uint8Array): number => new DataView(bytes.buffer, bytes.byteOffset).getUint32(0)
const hasty = (bytes: Uint8Array): number => new DataView(bytes.buffer, bytes.byteOffset).getUint16(2)

const agreesWithTheSchema = (find: (bytes: Uint8Array) => number) =>
  fc.property(
    Arbitrary.make(Cell),
    (cell) => find(Schema.encodeSync(Cell)(cell)) === ("circuitId" in cell ? cell.circuitId : 0),
  )

fc.assert(agreesWithTheSchema(circuitOf), { seed: 1 })
console.log("circuitOf agrees on 100 cells.")

const [smallest] = fc.check(agreesWithTheSchema(hasty), { seed: 1 }).counterexample ?? []
if (smallest && "circuitId" in smallest) console.log(`hasty fails from circuit ${smallest.circuitId} on.`)
