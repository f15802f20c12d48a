import { readFileSync } from "node:fs"
import { join } from "node:path"

/** The folder of real documents. Tests that need it use `describe.skipIf(!corpus)`. */
export const corpus = process.env["TOR_CORPUS"] || undefined

export const corpusFile = (path: string) => new Uint8Array(readFileSync(join(corpus!, path)))
