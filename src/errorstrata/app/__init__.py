"""The page in the browser. It builds a spec from the user's choices, and shows that job's document.

static/, templates/    the page; each tab holds its own choices, and sends them with every request
server, guard          the routes, and who may use them
uploads                the files that were dropped, in memory
pool, worker           processes that do the work, so that any of it can be cancelled
screens/               choices and a table in, pieces of the page out
questions, nesting     plain questions, and their answers as formulas
"""
