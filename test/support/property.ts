import * as fc from "fast-check"

/** Fixed in CI. `npm run fuzz` varies both. */
const seed = Number(process.env["FUZZ_SEED"] ?? 20261220)
const scale = Number(process.env["FUZZ_SCALE"] ?? 1)

/** Checks a property with the run's seed. `runs` is the count in CI. */
export const check = <P extends fc.IRawProperty<any>>(
  property: P,
  runs = 100,
): ReturnType<P["run"]> extends Promise<any> ? Promise<void> : void =>
  fc.assert(property, { seed, numRuns: Math.ceil(runs * scale) }) as any

export const bytes = (length: number) => fc.uint8Array({ minLength: length, maxLength: length })

/** A few overwritten, inserted or removed bytes, or a cut. */
export const mutated = (valid: fc.Arbitrary<Uint8Array>): fc.Arbitrary<Uint8Array> => {
  const edit = fc.tuple(
    fc.constantFrom("set", "set", "set", "insert", "remove", "cut"),
    fc.nat(),
    fc.nat(255),
  )
  return fc.tuple(valid, fc.array(edit, { minLength: 1, maxLength: 4 })).map(([input, edits]) => {
    const result = Array.from(input)
    for (const [kind, position, byte] of edits) {
      // Headers hold most of the structure, so half of the edits go there.
      const at = (position >> 1) % Math.max(1, position & 1 ? result.length : Math.min(24, result.length))
      if (kind === "set") result[at] = byte
      else if (kind === "insert") result.splice(at, 0, byte)
      else result.splice(at, kind === "remove" ? 1 : Infinity)
    }
    return Uint8Array.from(result)
  })
}

/** The same bytes, cut at arbitrary places. */
export const chunked = (input: Uint8Array, cuts: ReadonlyArray<number>): Array<Uint8Array> => {
  const edges = [0, ...cuts.map((cut) => cut % (input.length + 1)).sort((a, b) => a - b), input.length]
  return edges.slice(1).map((end, i) => Uint8Array.from(input.subarray(edges[i], end)))
}
