// Reads a stranger's Markdown into a tree that is small and shallow enough to draw.
import MarkdownIt, { type Token } from 'markdown-it'

export interface Branch {
  token: Token
  children: Branch[]
}

const SCHEMES = ['https:', 'http:', 'mailto:']
/** A reference repeats its address at every use, so a long one could fill the memory. */
const LONGEST_ADDRESS = 2048
const DEEPEST = 40
/** A table's missing cells are filled in, so a few bytes can ask for very many elements. */
const MOST_TOKENS = 50_000

// The parser drops what lies below its own limit, so ours must be met first.
const parser = new MarkdownIt({ html: false, linkify: true, breaks: true, maxNesting: DEEPEST + 2 })
// A link that is refused here stays in the answer as the text that it was written in.
parser.validateLink = (address) =>
  address.length <= LONGEST_ADDRESS && URL.canParse(address) && SCHEMES.includes(new URL(address).protocol)
// Otherwise a file such as main.py would be a link.
parser.linkify.set({ fuzzyLink: false, fuzzyEmail: false })

/** Gives nothing when the text is better shown as it is. */
export function parseMarkdown(text: string): Branch[] | undefined {
  const tokens = parser.parse(text, {}).flatMap((token) => (token.type === 'inline' ? (token.children ?? []) : token))
  if (tokens.length > MOST_TOKENS) return undefined
  const top: Branch[] = []
  const open = [top]
  for (const token of tokens) {
    if (token.nesting === -1) {
      open.pop()
      continue
    }
    const branch: Branch = { token, children: [] }
    open.at(-1)?.push(branch)
    if (token.nesting === 1 && open.push(branch.children) > DEEPEST) return undefined
  }
  return top
}
