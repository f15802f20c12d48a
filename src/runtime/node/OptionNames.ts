/** Warns of options that a call does not have. It is no error, since released programs may pass some. */
import * as Printable from "../../spec/Printable.ts"
import { type Names, unknownOptions } from "../../spec/Spelling.ts"

/** Each warning is given once. Past this many, some may be given again. */
const MAX_REMEMBERED = 256

const warned = new Set<string>()

/** Gives back the options that `call` has, and emits a process warning for each of the others. */
export const known = <A extends object>(call: string, options: A | undefined, names: Names<A>): A => {
  for (const message of unknownOptions(call, options, names)) {
    if (warned.has(message)) continue
    if (warned.size === MAX_REMEMBERED) warned.clear()
    warned.add(message)
    process.emitWarning(Printable.line(message), {
      type: "TorOptionWarning",
      code: "EFFECT_TOR_UNKNOWN_OPTION",
    })
  }
  const given = Object.keys(names).map((name) => [name, options?.[name as keyof A]] as const)
  return Object.fromEntries(given.filter(([, value]) => value !== undefined)) as A
}
