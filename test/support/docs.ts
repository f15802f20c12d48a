/** The manual's pages, and the programs in them and in examples/. */
import { readdirSync, readFileSync } from "node:fs"

const filesIn = (folder: string) => readdirSync(folder).map((name) => `${folder}/${name}`)
const read = (path: string) => ({ path, text: readFileSync(path, "utf8") })

export const pages = [...readdirSync(".").filter((name) => name.endsWith(".md")), ...filesIn("docs")].map(
  read,
)

/** Each `ts` block of a page is a whole module. It is named for its page and line, as in `client.md-9.ts`. */
const blocksOf = ({ path, text }: (typeof pages)[number]) =>
  Array.from(text.matchAll(/^```(?:ts|typescript)\n(.*?)^```$/gms), (match) => {
    const before = text.slice(0, match.index).split("\n")
    return {
      name: `${path.replace("docs/", "")}-${before.length}.ts`,
      heading: before.findLast((line) => line.startsWith("## "))?.slice(3),
      code: match[1]!,
    }
  })

const RECIPES = "docs/recipes.md"

/** The programs that need only this package, its Effect and Node. */
export const blocks = pages.filter(({ path }) => path !== RECIPES).flatMap(blocksOf)

const onRecipesPage = blocksOf(read(RECIPES))

/** The program that needs Effect 4, and those that need the libraries of test/ecosystem. */
export const effect4Recipe = onRecipesPage.find(({ heading }) => heading === "Effect 4")!
export const recipes = onRecipesPage.filter((block) => block !== effect4Recipe)

export const examples = filesIn("examples")
  .map(read)
  .map(({ path, text }) => ({ name: path.replace("examples/", ""), code: text }))
