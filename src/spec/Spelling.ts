/** Help for a misspelt name. */

/** The number of characters to add, drop or change. */
const distance = (a: string, b: string): number => {
  let row = Array.from({ length: b.length + 1 }, (_, j) => j)
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1]
    for (let j = 0; j < b.length; j++)
      next.push(Math.min(next[j]! + 1, row[j + 1]! + 1, row[j]! + Number(a[i] !== b[j])))
    row = next
  }
  return row[b.length]!
}

const bare = (name: string): string => name.slice(0, 64).toLowerCase().replace(/[-_]/g, "")

/** ` (did you mean NAME?)` if one of the known names is close, and otherwise nothing. */
export const suggestion = (given: string, known: Iterable<string>): string => {
  const [best] = Array.from(known, (name) => ({ name, cost: distance(bare(given), bare(name)) }))
    .filter(({ cost }) => cost <= Math.min(2, bare(given).length / 2))
    .sort((a, b) => a.cost - b.cost)
  return best ? ` (did you mean ${best.name}?)` : ""
}

/** `has no option "NAME"`, with any suggestion, for the first of these options that is not known. */
export const unknownOption = (options: object, known: ReadonlyArray<string>): string | undefined => {
  const name = Object.keys(options).find((given) => !known.includes(given))
  return name === undefined ? undefined : `has no option "${name}"${suggestion(name, known)}`
}

/** The names of all the options in a type, which the compiler holds complete. */
export type Names<Options> = Readonly<Record<keyof Options, true>>

/** A sentence for each option that `call` was given and does not have. */
export const unknownOptions = (call: string, options: unknown, names: object): ReadonlyArray<string> => {
  if (options === undefined || options === null) return []
  if (typeof options !== "object")
    return [`${call} takes its options as an object, not as a ${typeof options}.`]
  return Object.entries(options)
    .filter(([name, value]) => value !== undefined && !Object.hasOwn(names, name))
    .map(([name]) => {
      const nearest = suggestion(name, Object.keys(names))
      return `${call} has no option ${JSON.stringify(name.slice(0, 64))}${nearest}, and ignores it.`
    })
}
