import * as fc from "fast-check"

/** A fast-check command for each value of `args`. `when` says if the model allows it. */
export const command = <Model extends object, Real, A>(
  name: string,
  args: fc.Arbitrary<A>,
  run: (model: Model, real: Real, args: A) => void,
  when: (model: Model, args: A) => boolean = () => true,
): fc.Arbitrary<fc.Command<Model, Real>> =>
  args.map((value) => ({
    check: (model) => when(model as Model, value),
    run: (model, real) => run(model, real, value),
    toString: () => `${name} ${fc.stringify(value)}`,
  }))

/** Fails with the invariant's name. */
export const invariant = (name: string, holds: boolean, detail: unknown = ""): void => {
  if (!holds) throw new Error(`Broken: ${name}. ${fc.stringify(detail)}`)
}

export const side = fc.constantFrom<0 | 1>(0, 1)
export const other = (one: 0 | 1) => (1 - one) as 0 | 1
