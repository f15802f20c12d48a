/** The manual's pages, and the programs in them and in examples/. */
import { readdirSync, readFileSync } from "node:fs"

const filesIn = (folder: string) => readdirSync(folder).map((name) => `${folder}/${name}`)
const read = (path: string) => ({ path, text: readFileSync(path, "utf8") })

export const pages = [...readdirSync(".").filter((name) => name.endsWith(".md")), ...filesIn("docs")].map(
  read,
)

/** Each `ts` block of a page is a whole module. It is named for its page and line, as in `client.md-9.ts`. */
export const blocks = pages.flatMap(({ path, text }) =>
  Array.from(text.matchAll(/^```(?:ts|typescript)\n(.*?)^```$/gms), (match) => ({
    name: `${path.replace("docs/", "")}-${text.slice(0, match.index).split("\n").length}.ts`,
    code: match[1]!,
  })),
)

export const examples = filesIn("examples")
  .map(read)
  .map(({ path, text }) => ({ name: path.replace("examples/", ""), code: text }))
