# Answers the commands of process.py, a line each.
#   load FILE N P STORED, path RATIO, cv ALPHA: each gives its seconds.
#   predict ALPHA N: cv.glmnet is fitted on the first N rows. It gives its number of terms, and
#     then the probabilities of each other row.
#   terms SIZE: the columns at the last point of a grouped lasso that has at most so many.
suppressMessages(library(glmnet))
options(warn = -1)
cat("glmnet", as.character(packageVersion("glmnet")), "\n")
set.seed(0)

predicted <- function(alpha, n) {
  train <- seq_len(n)
  folds <- integer(n)
  set.seed(0)
  folds[order(y[train], runif(n))] <- rep_len(1:10, n)
  fit <- cv.glmnet(x[train, ], y[train], family = family, type.multinomial = "grouped",
                   alpha = alpha, foldid = folds)
  chances <- drop(predict(fit, x[-train, ], s = "lambda.min", type = "response"))
  if (family == "binomial") chances <- cbind(1 - chances, chances)
  c(fit$glmnet.fit$df[fit$lambda == fit$lambda.min], t(chances))
}

panel <- function(size) {
  fit <- glmnet(x, y, family, type.multinomial = "grouped", nlambda = 200, dfmax = size + 1,
                pmax = ncol(x))
  slopes <- if (is.list(fit$beta)) fit$beta[[1]] else fit$beta
  which(slopes[, max(which(fit$df <= size))] != 0) - 1
}

commands <- file("stdin", "r")
while (length(line <- readLines(commands, 1))) {
  words <- strsplit(line, " ")[[1]]
  start <- Sys.time()
  answer <- NULL
  if (words[1] == "load") {
    size <- as.integer(words[3:5])
    source <- file(words[2], "rb")
    y <- factor(readBin(source, "integer", size[1]))
    if (size[3] == 0) {
      x <- matrix(readBin(source, "double", size[1] * size[2]), size[1])
    } else {
      pointers <- readBin(source, "integer", size[2] + 1)
      rows <- readBin(source, "integer", size[3])
      x <- new("dgCMatrix", p = pointers, i = rows, x = readBin(source, "double", size[3]),
               Dim = size[1:2])
    }
    close(source)
    family <- if (nlevels(y) == 2) "binomial" else "multinomial"
  } else if (words[1] == "path") {
    glmnet.control(fdev = 0, devmax = 1)  # all 100 points, as vdastat solves
    fit <- glmnet(x, y, family, type.multinomial = "grouped",
                  lambda.min.ratio = as.numeric(words[2]))
    if (length(fit$lambda) < 100) message("glmnet stopped at point ", length(fit$lambda))
  } else if (words[1] == "cv") {
    glmnet.control(factory = TRUE)
    cv.glmnet(x, y, family = family, type.multinomial = "grouped", alpha = as.numeric(words[2]))
  } else {
    glmnet.control(factory = TRUE)
    numbers <- as.numeric(words[-1])
    answer <- tryCatch(if (words[1] == "terms") panel(numbers) else predicted(numbers[1], numbers[2]),
                       error = function(refusal) NaN)
  }
  cat(if (is.null(answer)) as.numeric(Sys.time() - start, units = "secs") else answer, "\n")
  flush(stdout())
}
