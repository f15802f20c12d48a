/** The name of an authorized client, which is that of its `.auth` file on any file system. */
import * as Either from "effect/Either"
import { FormatError } from "../../spec/FormatError.ts"

const NAME = /^[a-z\d][\w.@+-]{0,63}$/i
/** Windows takes these for devices, whatever their ending. */
const DEVICE = /^(?:con|prn|aux|nul|com\d|lpt\d)(?:\.|$)/i
/** The files of keys that a program gave, which its next list replaces. */
const RESERVED = /^effect-tor-/i

/** The name of the client in a file. */
export const ofFile = (file: string): string => file.replace(/\.auth$/i, "")

/** Whether two names would be one file where case does not count. */
export const areAlike = (a: string, b: string): boolean => a.toLowerCase() === b.toLowerCase()

/** The file for a new client. */
export const fileFor = (given: string): Either.Either<string, FormatError> => {
  const name = ofFile(given)
  const refuse = (message: string) => Either.left(new FormatError({ message }))
  if (!NAME.test(name))
    return refuse(
      "it must be 1 to 64 ASCII letters, digits and . _ @ + -, and start with a letter or a digit",
    )
  return DEVICE.test(name) || RESERVED.test(name) ? refuse("it is reserved") : Either.right(`${name}.auth`)
}
